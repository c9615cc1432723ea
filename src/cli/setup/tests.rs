//! The manual against the product: the settings and the commands that it shows must be valid.

use std::path::{Path, PathBuf};

use clap::Parser;
use clap::error::ErrorKind;

use crate::cli::arguments::Arguments;
use crate::config::Config;

/// A fenced block, or a span in backticks, which has no language.
struct Code {
    place: String,
    language: Option<String>,
    text: String,
}

fn code_in_the_manual() -> Vec<Code> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    pages.chain([root.join("README.md")]).flat_map(code_in).collect()
}

fn code_in(page: PathBuf) -> Vec<Code> {
    let mut all = Vec::new();
    let mut block = None::<Code>;
    for (number, line) in (1..).zip(std::fs::read_to_string(&page).unwrap().lines().map(str::trim)) {
        let code = |language: Option<&str>, text: &str| Code {
            place: format!("{}:{number}", page.display()),
            language: language.map(String::from),
            text: text.into(),
        };
        match (line.strip_prefix("```"), &mut block) {
            (Some(language), None) => block = Some(code(Some(language), "")),
            (Some(_), Some(_)) => all.extend(block.take()),
            (None, Some(block)) => block.text.extend([line, "\n"]),
            (None, None) => all.extend(line.split('`').skip(1).step_by(2).map(|span| code(None, span))),
        }
    }
    all
}

/// A block may show a part of a file, and name files that are not here. Keys and types are checked before files.
fn settings_fault(text: &str) -> Option<String> {
    let mut table: toml::Table = match text.parse() {
        Ok(table) => table,
        Err(error) => return Some(error.to_string()),
    };
    let gateway = table.entry("gateway").or_insert(toml::Table::new().into()).as_table_mut()?;
    gateway.entry("nas_ip").or_insert("192.0.2.1".into());
    let accounting = table.entry("accounting").or_insert(toml::Table::new().into()).as_table_mut()?;
    accounting.entry("swap_dir").or_insert(true.into());
    let fault = Config::parse(Path::new("/nowhere/flowtally.toml"), &table.to_string()).err()?.to_string();
    (!fault.contains("cannot be read")).then_some(fault)
}

fn is_rdr_dictionary(text: &str) -> bool {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    settings_fault(&format!("rdr.dictionaries = [{:?}]", file.path())).is_none()
}

/// The arguments of each `flowtally` in a line of shell.
fn invocations(line: &str) -> Vec<Vec<String>> {
    let words = shlex::split(line).unwrap_or_default();
    let commands = words.split(|word| ["|", "&&", "||", ";", "&"].contains(&word.as_str()));
    let arguments = commands.filter_map(|words| {
        let words = match words {
            [sudo, option, _user, rest @ ..] if sudo == "sudo" && option == "-u" => rest,
            [sudo, rest @ ..] if sudo == "sudo" => rest,
            _ => words,
        };
        let own = words.iter().take_while(|word| !word.trim_start_matches('2').starts_with(['>', '<']));
        (words.first()? == "flowtally").then(|| own.cloned().collect())
    });
    arguments.collect()
}

#[track_caller]
fn assert_none(faults: &[String]) {
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
#[cfg_attr(
    not(all(feature = "postgres", feature = "mysql", feature = "snmp")),
    ignore = "needs the Cargo features that the manual shows"
)]
fn every_block_of_settings_in_the_manual_is_valid() {
    let is_settings = |code: &Code| code.language.as_deref() == Some("toml") && !is_rdr_dictionary(&code.text);
    let blocks: Vec<Code> = code_in_the_manual().into_iter().filter(is_settings).collect();
    assert!(blocks.len() >= 5 && settings_fault("accounting.swap_direction = true").is_some());
    let fault = |code: &Code| Some(format!("{}: {}", code.place, settings_fault(&code.text)?));
    assert_none(&blocks.iter().filter_map(fault).collect::<Vec<String>>());
}

#[test]
fn every_setting_that_the_manual_names_exists() {
    let fault =
        |name: &str| settings_fault(&format!("{name} = 0")).filter(|fault| fault.contains("there is no setting"));
    let is_setting = |name: &&str| {
        name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || "._".contains(c))
            && name.split_once('.').is_some_and(|(table, _)| fault(table).is_none())
            && ![".db", ".csv", ".toml", ".rs", ".md", ".txt", "."].iter().any(|ending| name.ends_with(ending))
    };
    let mut named = 0;
    let mut faults = Vec::new();
    for code in code_in_the_manual().iter().filter(|code| code.language.is_none()) {
        if let Some(name) = code.text.split(" = ").next().filter(is_setting) {
            named += 1;
            faults.extend(fault(name).map(|fault| format!("{}: {fault}", code.place)));
        }
    }
    assert!(named >= 50 && fault("accounting.swap_direction").is_some());
    assert_none(&faults);
}

/// In running text, a command may lack its arguments or have names in their place.
#[test]
fn every_command_in_the_manual_is_valid() {
    let mut commands = 0;
    let mut faults = Vec::new();
    for code in code_in_the_manual().iter().filter(|code| code.language.as_deref().is_none_or(|own| own == "sh")) {
        for arguments in code.text.replace("\\\n", " ").lines().flat_map(invocations) {
            commands += 1;
            let error = Arguments::try_parse_from(&arguments).err().filter(|error| match error.kind() {
                ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => false,
                ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand => true,
                _ => code.language.is_some(),
            });
            faults.extend(error.map(|error| format!("{}: {}: {error}", code.place, arguments.join(" "))));
        }
    }
    assert!(commands >= 40, "only {commands} commands were found");
    assert_none(&faults);
}
