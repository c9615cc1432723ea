//! `import fastpcrf`: our settings from `fastpcrf.conf` and `fastdpi.conf`, with what is left out and what is left to do.

mod parameters;
mod peers;
#[cfg(test)]
mod tests;
mod translate;

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use encoding_rs::Encoding;
use ipnet::IpNet;
pub use parameters::Parameters;
pub use translate::{Import, translate};
use types::parse_prefix;

use super::draft;
use crate::cli::Error;
use crate::cli::output::{Output, note};
use crate::config::text::TextError;
use crate::config::{Config, text};

const MAX_BYTES: u64 = 16 << 20;

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Print settings made from fastpcrf.conf and fastdpi.conf, and name what is left out
    Fastpcrf(Options),
}

#[derive(Debug, Args)]
pub struct Options {
    /// fastpcrf.conf and fastdpi.conf, in any order
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// A network of subscribers, which those files do not name; may be repeated
    #[arg(long, value_name = "PREFIX", value_parser = parse_prefix, value_delimiter = ',')]
    network: Vec<IpNet>,
    /// The encoding of files without a byte-order mark, such as windows-1251 or utf-16le [default: UTF-8]
    #[arg(long, value_name = "NAME", value_parser = text::parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// Write the settings to this file, with safe permissions
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace that file if it exists
    #[arg(long, requires = "output")]
    force: bool,
}

pub fn run(options: &Options, out: &mut Output) -> Result<(), Error> {
    let mut parameters = Parameters::default();
    for path in &options.files {
        let text = text::read(path, options.encoding, MAX_BYTES).map_err(|error| {
            let hint =
                if matches!(error, TextError::Encoding { .. }) { ", or name its encoding with --encoding" } else { "" };
            Error::failed(format!("{} {error}{hint}", path.display()))
        })?;
        parameters.add_file(&path.display().to_string(), &text);
    }
    let mut import = translate(parameters, &options.network).map_err(Error::Failed)?;
    // A missing gateway.nas_ip is on the list already.
    let fault = Config::parse(Path::new("settings"), &import.settings).err().map(|fault| fault.to_string());
    import.to_supply.extend(fault.filter(|fault| !fault.contains("gateway.nas_ip")));
    if let Some(path) = &options.output {
        draft::save(path, &import.settings, options.force)?;
        note(format_args!("Wrote {}.", path.display()));
        import.settings.clear();
    }
    if out.is_json() {
        return out.json(&import);
    }
    out.raw(import.settings.as_bytes())?;
    out.flush()?;
    print_notes(&import);
    Ok(())
}

/// On standard error, so that the settings can be redirected.
fn print_notes(import: &Import) {
    let left_out = import.left_out.iter().map(|one| format!("{} ({}): {}", one.parameter, one.place, one.why));
    let lists: [(&str, Vec<String>); 3] = [
        ("Left out", left_out.collect()),
        ("Still to supply", import.to_supply.clone()),
        ("To change on each DPI, in fastdpi.conf, before a restart of it", import.on_the_dpi.clone()),
    ];
    for (heading, items) in lists.iter().filter(|(_, items)| !items.is_empty()) {
        note(format_args!("\n{heading}:\n  - {}", items.join("\n  - ")));
    }
}
