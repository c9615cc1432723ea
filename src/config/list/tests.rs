use flow::testing::seeded;
use ipnet::IpNet;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use types::{MeterSize, Space};

use super::*;

fn rules() -> ListRules {
    let networks = ["2001:db8::/32", "10.0.0.0/24", "10.0.1.0/24"].map(|network| network.parse().unwrap());
    let north = Space::named("north").unwrap();
    ListRules {
        spaces: vec![(Space::DEFAULT, networks.into()), (north, networks[1..2].into())],
        meter_size: MeterSize(64),
        sources: vec![("dpi1".into(), Space::DEFAULT), ("bng".into(), north)],
        max_rows: 100,
        wants_mac_addresses: true,
    }
}

/// Each row as its user and prefixes.
fn read(text: &str) -> Result<(Vec<String>, Vec<String>), LineFaults> {
    let add = |rows: &mut Vec<String>, row: ListRow<'_>| rows.push(format!("{} {:?}", row.user, row.addresses));
    let (rows, summary) = parse(text, &rules(), add)?;
    assert_eq!(rows.len(), summary.rows);
    Ok((rows, summary.warnings))
}

fn rows(text: &str) -> Vec<String> {
    read(text).unwrap().0
}

fn fault(text: &str) -> String {
    read(text).unwrap_err().to_string()
}

#[test]
fn rows_that_share_an_ipv6_meter_keep_their_own_addresses_and_any_other_gets_its_whole_meter() {
    let text = "user,ip\na,2001:db8::1\nb,2001:db8::2 2001:db8:0:1::2\nb,2001:db8::2 2001:db8:0:1::2\nc,2001:db8::10-2001:db8::13";
    assert_eq!(rows(text), ["a [2001:db8::1]", "b [2001:db8::2, 2001:db8:0:1::/64]", "c [2001:db8::10/126]"]);
}

#[test]
fn a_rows_address_space_is_that_of_its_address_or_its_column_or_its_source() {
    let text = "user,ip,Address space,source\na,10.0.0.1\nb,10.0.0.1,North\nc,10.0.0.8/29%north\nd,10.0.0.2,,bng\ne,10.0.0.2,default,bng";
    assert_eq!(
        rows(text),
        ["a [10.0.0.1]", "b [10.0.0.1%north]", "c [10.0.0.8/29%north]", "d [10.0.0.2%north]", "e [10.0.0.2]"]
    );
    for (row, cause) in [
        ("a,10.0.0.1,south", "address space \"south\" is not in the settings"),
        ("a,10.0.1.1,north", "10.0.1.1%north is outside the networks of its address space"),
        ("a,10.0.0.1 10.0.0.2%north", "10.0.0.2%north is in another address space than the rest of the row"),
        ("a,10.0.0.1,north\nb,10.0.0.1%north", "10.0.0.1%north is on both line 2 and line 3"),
    ] {
        let fault = fault(&format!("user,ip,address_space\n{row}"));
        assert!(fault.contains(cause), "{fault}");
    }
}

/// The cause, without the hint, for a list with these rows.
fn cause(rows: &str) -> String {
    fault(&format!("user,address,rating_groups,source\n{rows}")).split("; ").next().unwrap().into()
}

#[test]
fn a_row_has_its_line_and_every_column() {
    let text = "Billing day,Source,Package,Rating Groups,Address,User\n\n31.0,DPI1,\"Home \"\"100\"\"\",Yes,10.0.0.1,a\n,,,,10.0.0.2,b";
    let addresses = ["10.0.0.1/32", "10.0.0.2/32"].map(|address| [address.parse().unwrap()]);
    let bare = ListRow {
        line: 4,
        user: "b",
        addresses: &addresses[1],
        dhcp_id: None,
        rating_groups: None,
        package: None,
        billing_day: None,
        source: None,
    };
    let rating_groups = Some(true);
    let package = Some("Home \"100\"");
    let source = Some("dpi1");
    let mut expected = [
        ListRow {
            line: 3,
            user: "a",
            addresses: &addresses[0],
            rating_groups,
            package,
            billing_day: Some(31),
            source,
            ..bare
        },
        bare,
    ]
    .into_iter();
    let summary = parse(text, &rules(), |(): &mut (), row| assert_eq!(Some(row), expected.next()));
    assert_eq!(summary, Ok(((), ListSummary { rows: 2, warnings: vec![] })));
}

#[test]
fn a_comment_that_has_an_address_is_warned_of() {
    let text = "user,address\n# plain, words\n#1001,10.0.0.1\n\"#1002\",10.0.0.2\n#1003,10.0.0.3\n";
    let warning =
        "line 3 (and 1 more) has an address, and is skipped as a comment; put quotes around a user that begins with #";
    assert_eq!(read(text).unwrap(), (vec!["#1002 [10.0.0.2]".into()], vec![warning.into()]));
}

#[test]
fn every_way_of_saving_a_list_gives_the_same_rows() {
    for text in [
        "user,address\na,10.0.0.1\nb,10.0.0.8/29",
        "\u{feff}LOGIN;IP Address\r\na;10.0.0.1\r\nb;10.0.0.8/29\r\n",
        "ip\tUser-Name\n10.0.0.1\ta\n\t\n10.0.0.8/29\tb\n",
        "sep=~\nusername~ip\na~10.0.0.1\nb~10.0.0.8/29\n",
        "Subscribers, \"March\n;;\n;Subscriber;IP (static)\n;a;10.0.0.1\n;;\n;b;10.0.0.8/29;;\n",
        " user , address \n\u{a0}a\u{a0}, \"10.0.0.1\" \n=\"b\",'10.0.0.8 / 29\u{200b}\n",
        "# address,user\nuser,address\n# it's 5\" tall\na,10.0.0.1\n#c,10.0.0.1\n\"# x, y\",\nb,10.0.0.8/29\n",
        "# user,address\na,10.0.0.1\nb,10.0.0.8/255.255.255.248\n",
        "#,name,ip\n1,a,::ffff:10.0.0.1\n2,b,10.0.0.8-15\n",
        "user,address\na,10.0.0.1\nuser,address\nb,10.0.0.8/29\n",
        "Логин;IP-адрес\na;10.0.0.1\nb;10.0.0.8/29\n",
    ] {
        assert_eq!(rows(text), ["a [10.0.0.1]", "b [10.0.0.8/29]"], "{text:?}");
    }
}

#[test]
fn a_cell_holds_several_addresses_and_columns_are_joined() {
    assert_eq!(
        rows("user,ipv4,ip2,ipv6\na,\"10.0.0.9, 10.0.0.1;10.0.0.2\n10.0.0.3 10.0.0.9\",-,2001:db8::1 2001:db8::2"),
        ["a [10.0.0.9, 10.0.0.1, 10.0.0.2, 10.0.0.3, 2001:db8::/64]"]
    );
}

#[test]
fn a_no_break_space_within_a_name_is_a_space() {
    assert_eq!(rows("user,ip\nflat\u{a0}7,10.0.0.1"), ["flat 7 [10.0.0.1]"]);
}

#[test]
fn a_range_becomes_prefixes() {
    for range in ["10.0.0.255-10.0.1.2", "10.0.0.255 - 10.0.1.2", "10.0.0.255\u{2013}10.0.1.2"] {
        assert_eq!(rows(&format!("user,ip\na,{range}")), ["a [10.0.0.255, 10.0.1.0/31, 10.0.1.2]"]);
    }
    assert_eq!(rows("user,ip\na,2001:db8::5-2001:db8:0:1::9"), ["a [2001:db8::/63]"]);
}

#[test]
fn a_bad_address_is_named_with_its_cause() {
    let many: Vec<_> = (0..33).map(|host| format!("10.0.0.{host}")).collect();
    for (cell, message) in [
        ("10.0.0.256", "\"10.0.0.256\" is not an address"),
        ("10.0.0.1/24", "10.0.0.1/24 has host bits set"),
        ("10.0.0.0/33", "\"33\" is not a prefix length for 10.0.0.0"),
        ("10.0.0.010", "\"10.0.0.010\" has leading zeros, which some programs read as octal"),
        ("1.00E+11", "\"1.00E+11\" is not an address, and may be one that a spreadsheet took for a number or a date"),
        ("10.0.0.9-10.0.0.1", "10.0.0.9-10.0.0.1 is not a range"),
        ("10.0.0.0/24-", "\"10.0.0.0/24-\" is not an address"),
        ("10.0.2.1", "10.0.2.1 is outside `subscribers.networks`"),
        ("10.0.0.0/22", "10.0.0.0/22 is outside `subscribers.networks`"),
        ("\x1b[2J", "\"\\u{1b}[2J\" is not an address"),
        ("", "user \"a\" has no address"),
        (&many.join(" "), "the addresses come to more than 32 prefixes"),
    ] {
        assert_eq!(cause(&format!("a,{cell}")), format!("line 2: {message}"));
    }
}

#[test]
fn other_bad_cells_are_named_with_their_cause() {
    for (row, message) in [
        (",10.0.0.1", "the user is empty"),
        ("#N/A,10.0.0.1", "user \"#N/A\" is a spreadsheet's error value"),
        ("7.91612E+10,10.0.0.1", "user \"7.91612E+10\" is a number that a spreadsheet has rounded"),
        ("\"a\nb\",10.0.0.1", "user \"a\\nb\" has a line break, a control character or a damaged letter in it"),
        ("a,10.0.0.1,maybe", "rating_groups is \"maybe\""),
        ("a,10.0.0.1,,dpi2", "source \"dpi2\" is not in the settings"),
        ("a,10.0.0.1,,,10.0.0.2", "\"10.0.0.2\" is beyond the header's last column"),
        ("\"a,10.0.0.1\nb,10.0.0.2", "a quote opens here and is never closed"),
        ("\"a,10.0.0.1\n\"b\",10.0.0.2", "a quote opens here, and text follows the next one"),
    ] {
        assert_eq!(cause(row), format!("line 2: {message}"));
    }
}

#[test]
fn a_user_is_refused_rather_than_cut() {
    assert_eq!(rows(&format!("user,ip\n{},10.0.0.1", "x".repeat(253))).len(), 1);
    assert!(
        cause(&format!("{},10.0.0.1", "я".repeat(127))).ends_with("is longer than the 253 bytes that RADIUS carries")
    );
}

#[test]
fn a_header_must_be_there_and_be_clear() {
    let hint = "begin the list with a line that names its columns, such as `user,address`";
    assert_eq!(fault("\n"), format!("the list is empty; {hint}"));
    assert_eq!(
        fault("a,10.0.0.1"),
        format!("line 1: neither \"a,10.0.0.1\" nor a later line names a user and an address column; {hint}")
    );
    assert_eq!(fault("user,Login,ip"), "line 1: columns \"user\" and \"Login\" mean the same; rename or remove one");
    assert!(fault("user,ip,mask").starts_with("line 1: column \"mask\" is not read"));
    assert_eq!(rows("user,ip"), [""; 0]);
}

#[test]
fn a_postal_address_beside_the_ip_is_ignored_and_any_other_is_read() {
    let postal =
        "username,address,framedipaddress\na,\"12 High St., apt. 4\",10.0.0.1\nb,,10.0.0.2\nc,д.5к.2кв.17,10.0.0.3\n";
    let (read, warnings) = read(postal).unwrap();
    assert_eq!(read, ["a [10.0.0.1]", "b [10.0.0.2]", "c [10.0.0.3]"]);
    assert!(warnings[0].starts_with("these columns are ignored: \"address\""), "{warnings:?}");
    assert_eq!(rows("user,address,ip\na,10.0.0.1,10.0.0.2"), ["a [10.0.0.1, 10.0.0.2]"]);
    for mistake in ["user,address,ip\na,10.0.0.300,10.0.0.2", "user,address\na,12 High St."] {
        assert!(fault(mistake).starts_with("line 2: "), "{mistake}");
    }
}

#[test]
fn unknown_columns_and_repeated_rows_give_warnings() {
    let (rows, warnings) = read("name,login,ip\nx,a,10.0.0.1-6\ny,a,10.0.0.1-6\n").unwrap();
    assert_eq!(rows, ["a [10.0.0.1, 10.0.0.2/31, 10.0.0.4/31, 10.0.0.6]"]);
    assert_eq!(
        warnings,
        [
            "these columns are ignored: \"name\"; the known ones are user, address, dhcp_id, rating_groups, package, billing_day, source and address_space",
            "line 3 repeats line 2 and is ignored"
        ]
    );
}

#[test]
fn a_conflict_names_both_lines_once() {
    for (list, prefix) in [
        ("a,\"10.0.0.1\n10.0.0.2\"\nb,10.0.0.2 10.0.0.1", "10.0.0.1"),
        ("a,10.0.0.1,yes\n\na,10.0.0.1,no", "10.0.0.1"),
        ("a,2001:db8::1\n\nb,2001:db8::1", "2001:db8::1"),
        ("a,10.0.0.4-10.0.0.20\n\nb,10.0.0.0-10.0.0.7", "10.0.0.4/30"),
        ("a,10.0.0.0-10.0.0.7\n\nb,10.0.0.3", "10.0.0.3"),
    ] {
        assert_eq!(cause(list), format!("line 4: {prefix} is on both line 2 and line 4"));
        assert_eq!(read(&format!("user,ip,rating_groups\n{list}")).unwrap_err().count, 1);
    }
}

#[test]
fn a_longer_prefix_may_lie_inside_another_rows_and_a_user_may_have_several_rows() {
    assert_eq!(rows("user,ip\na,10.0.0.0/23\nb,10.0.0.0/29\nb,10.0.0.0\nc,10.0.0.20-30").len(), 4);
}

#[test]
fn the_first_twenty_errors_are_shown_in_order_with_a_count() {
    let errors = read(&format!("user,ip\na,10.0.0.1\nb,10.0.0.1\n{}", "c,x\n".repeat(30))).unwrap_err();
    assert_eq!(errors.first.iter().map(|error| error.line.unwrap()).collect::<Vec<_>>(), Vec::from_iter(3..23));
    assert!(errors.to_string().ends_with("\nand 11 more"));
}

#[test]
fn rows_are_bounded() {
    let list = |count| (0..count).fold("user,ip\n".to_owned(), |list, host| list + &format!("a,10.0.0.{host}\n"));
    assert_eq!(rows(&list(100)).len(), 100);
    assert_eq!(fault(&list(200)), "line 102: the list has more than the 100 rows that are allowed; shorten it");
}

#[test]
fn a_legacy_encoding_works_when_named_and_otherwise_names_the_setting() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, b"user;ip\r\n\xe4\xee\xec;10.0.0.1\r\n").unwrap();
    let load = |encoding| ListOrigin::File { path: file.path().into(), encoding }.load(&rules(), None);
    assert_eq!(
        load(None).unwrap_err().to_string().lines().last().unwrap(),
        "line 2: the text is not valid UTF-8; save the list as UTF-8, or name its encoding in \
         `subscribers.list_encoding`, such as \"windows-1251\""
    );
    let list = load(Some(encoding_rs::WINDOWS_1251)).unwrap().unwrap();
    assert_eq!(list.packed.user_of("10.0.0.1".parse().unwrap()).unwrap().text(), "дом");
}

#[test]
fn a_row_with_a_dhcp_id_needs_no_address_and_a_mistyped_or_shared_one_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let load = |rows: &str| {
        std::fs::write(&file, format!("Login;DHCP id\n{rows}")).unwrap();
        ListOrigin::File { path: file.path().into(), encoding: None }.load(&rules(), None).map(Option::unwrap)
    };
    let list = load("a;0200.000A.0B0C\n\nb;2-0-0-0-0-1\n").unwrap();
    let line = |id| list.lines.of_dhcp_id(&types::Name::new(id).unwrap());
    assert_eq!(["02:00:00:0a:0b:0c", "02:00:00:00:00:01", "02:00:00:00:00:02"].map(line), [Some(2), Some(4), None]);
    for (rows, cause) in [
        ("a;20000000001", "line 2: dhcp_id \"20000000001\" is not a MAC address"),
        ("a;2,00E+10", "line 2: dhcp_id \"2,00E+10\" is a number that a spreadsheet has rounded"),
        (
            "a;020000000001\nb;02-00-00-00-00-01",
            "line 3: an earlier row, of a, has the dhcp_id 02-00-00-00-00-01 of b too",
        ),
    ] {
        let fault = load(rows).unwrap_err().to_string();
        assert!(fault.contains(cause), "{fault}");
    }
}

#[test]
fn a_querys_bad_rows_are_named_with_whose_they_are_and_the_others_are_read() {
    let columns = ["login", "ip"].map(String::from);
    let body = "a,\"{10.0.0.1,10.0.0.2}\"\nb,10.0.0.300\n,10.0.0.4\nd,10.0.0.5\ne,10.0.0.5\nf,2001:db8::1\n";
    let add = |users: &mut String, row: ListRow<'_>| users.push_str(row.user);
    let (users, _, bad) = parse_result(&columns, body, &rules(), add).unwrap();
    let named = |(line, row): (&u32, &BadRow)| format!("{line} {:?} {:?}", row.user, row.addresses);
    assert_eq!(
        bad.rows.iter().map(named).collect::<Vec<String>>(),
        ["2 Some(\"b\") []", "3 None [10.0.0.4]", "4 Some(\"d\") [10.0.0.5]", "5 Some(\"e\") [10.0.0.5]"]
    );
    assert_eq!((users.as_str(), bad.faults.count), ("adef", 3));
    assert!(bad.faults.first[2].message.starts_with("10.0.0.5 is on both row 4 and row 5"));
}

#[rustfmt::skip]
const PIECES: &[&str] = &[
    "user,ip\n", "sep=", ",", ";", "\t", "\n", "\n", "\"", "=", "#", " ", "\u{a0}", "-", "\u{2013}", "/", "a,", "я", "24",
    "0", "10.0.0.0", "10.0.0.7", "0.0.0.0", "255.255.255.255", "::", "2001:db8::1", "\na,10.0.0.0",
    "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff",
];

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn any_text_gives_rows_or_errors_that_are_safe_to_print(pieces in vec(select(PIECES), 0..16), other in any::<String>()) {
        for text in [format!("user,ip\na,{}", pieces.concat()), pieces.concat() + &other] {
            let errors = read(&text).err().unwrap_or_default();
            prop_assert!(errors.first.iter().all(|error| !error.message.contains(char::is_control)));
        }
    }

    #[test]
    fn the_prefixes_of_a_range_cover_exactly_its_addresses(one in 0..512u32, other in 0..512u32) {
        let first = 0x0a00_0000 + one.min(other);
        let last = 0x0a00_0000 + one.max(other);
        let [from, to] = [first, last].map(std::net::Ipv4Addr::from);
        let add = |nets: &mut Vec<IpNet>, row: ListRow<'_>| nets.extend(row.addresses.iter().map(|own| own.net));
        let covered = IpNet::aggregate(&parse(&format!("user,ip\na,{from}-{to}"), &rules(), add)?.0);
        let size: u32 = covered.iter().map(|prefix| 1 << (32 - prefix.prefix_len())).sum();
        let ends = (covered[0].network(), covered[covered.len() - 1].broadcast());
        prop_assert_eq!((ends, size), ((from.into(), to.into()), last - first + 1));
    }
}
