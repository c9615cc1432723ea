//! What people type, and what a spreadsheet reads.

use flow::testing::seeded;
use proptest::prelude::*;

use super::*;

fn formula(text: &str) -> Result<Value, String> {
    let fields = [
        ("up", Type::Amount),
        ("down", Type::Integer),
        ("none", Type::Integer),
        ("at", Type::Time),
        ("host", Type::Text),
    ];
    let values = [
        Value::Integer(3),
        Value::Integer(u64::MAX.into()),
        Value::Null,
        Value::Time(Stamp(60)),
        Value::text(b"WWW.Example.com.:80"),
    ];
    Ok(Formula::parse(text, &fields.map(|(name, kind)| Column::new(name, kind)))?.value(&values))
}

/// On Tuesday, 3 March 2026, at 15:00 in Berlin.
fn when(text: &str) -> Result<String, String> {
    let When { start, end } = When::parse(text, Stamp(1_772_546_400), &berlin())?;
    let [first, last] = [start, end].map(|stamp| berlin().0.to_datetime(stamp.into()));
    Ok(if start == end { first.to_string() } else { format!("{}..{}", first.date(), last.date()) })
}

#[test]
fn a_column_is_a_field_or_arithmetic_on_fields() {
    for (text, expected) in [
        ("up", "3"),
        ("x = up + down", "18446744073709551618"),
        ("x=1+up*2-10-1", "-4"),
        ("x = (up + 1) * 8", "32"),
        ("x = at - up", "57"),
        ("x = up + none", ""),
        ("x = down * down * down", ""),
        ("x = domain(host)", "example.com"),
    ] {
        assert_eq!(formula(text).unwrap().to_string(), expected, "{text}");
    }
    for (text, cause) in [
        ("up + down", "needs a name"),
        ("x = upp", "there is no field \"upp\"; the fields are up, down"),
        ("x = up / 2", "the operators are"),
        ("x = host + 1", "is text"),
        ("x = (up", "not closed"),
        ("x = up +", "a field or a number must stand"),
        ("x = domain(up)", "takes text"),
        ("a\";DROP = up", "is not a name"),
        (&"(".repeat(100_000), "at most 400 bytes"),
    ] {
        assert!(formula(text).unwrap_err().contains(cause), "{text}");
    }
}

#[test]
fn text_that_a_spreadsheet_would_run_is_written_as_text() {
    let cell = |value: Value| value.cell(&berlin().0);
    for text in ["=1+1", "+1", "-1", "@SUM(A1)", "\tx", "\rx", "  =1", "＝1"] {
        assert_eq!(cell(Value::Text(text.into())), format!("'{text}"));
    }
    let plain = [Value::text(b"a=b@c"), Value::Integer(-5), Value::Null, Value::Time(Stamp(0))];
    assert_eq!(plain.map(cell), ["a=b@c", "-5", "", "1970-01-01T01:00:00+01:00"]);
}

#[test]
fn times_are_read_as_people_type_them() {
    for (text, expected) in [
        ("now", "2026-03-03T15:00:00"),
        ("Today", "2026-03-03..2026-03-04"),
        ("yesterday", "2026-03-02..2026-03-03"),
        ("tuesday", "2026-03-03..2026-03-04"),
        ("last Tuesday", "2026-02-24..2026-02-25"),
        ("fri", "2026-02-27..2026-02-28"),
        ("last week", "2026-02-23..2026-03-02"),
        ("last month", "2026-02-01..2026-03-01"),
        ("2026-01", "2026-01-01..2026-02-01"),
        ("2026-01-05", "2026-01-05..2026-01-06"),
        ("5.1.2026", "2026-01-05..2026-01-06"),
        ("5 Jan 2026", "2026-01-05..2026-01-06"),
        ("2026-01-05 9:30", "2026-01-05T09:30:00"),
        ("2026-01-05T09:30:15", "2026-01-05T09:30:15"),
        ("2026-01-05T09:30:15Z", "2026-01-05T10:30:15"),
        ("2026-01-05T09:30:15.250+00:00", "2026-01-05T10:30:15"),
        ("2026-01-05 09:30 UTC", "2026-01-05T10:30:00"),
        ("2026-01-05 09:30 -05:00", "2026-01-05T15:30:00"),
        ("last tuesday at 6:15 pm", "2026-02-24T18:15:00"),
        ("12am", "2026-03-03T00:00:00"),
        ("14:30", "2026-03-03T14:30:00"),
        ("2h ago", "2026-03-03T13:00:00"),
        ("3 days ago", "2026-02-28T15:00:00"),
        ("-90m", "2026-03-03T13:30:00"),
        ("1772546400", "2026-03-03T15:00:00"),
    ] {
        assert_eq!(when(text).as_deref(), Ok(expected), "{text}");
    }
    for (text, cause) in [
        ("", "not understood"),
        ("03/04/2026", "not understood"),
        ("2026-02-30", "not understood"),
        ("25:00", "not understood"),
        ("@-1", "between 1970 and 2106"),
        ("2026-03-29 02:30", "never was on the clock"),
        ("2026-10-25 02:30", "write 2026-10-25T02:30:00+02"),
    ] {
        assert!(when(text).unwrap_err().contains(cause), "{text}: {:?}", when(text));
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn any_text_is_a_time_or_is_refused_by_name(text in "(last |@|[0-9]{1,4}|[-:. t+z]|pm|ago|d|mon|\\PC){0,9}") {
        let name = format!("{text:?}");
        prop_assert!(when(&text).err().is_none_or(|error| error.starts_with(&name)));
    }

    #[test]
    fn a_time_that_a_csv_file_shows_is_read_back(second in any::<u32>()) {
        let read = When::parse(&Value::Time(Stamp(second)).cell(&berlin().0), Stamp(0), &berlin());
        prop_assert_eq!(read.map(|when| when.start), Ok(Stamp(second)));
    }

    #[test]
    fn arithmetic_binds_as_at_school((a, b, c) in (0_i128..999, 0_i128..999, 0_i128..999)) {
        prop_assert_eq!(formula(&format!("x = {a} - {b} * up - ({c} - up) * {a}")), Ok(Value::Integer(a - b * 3 - (c - 3) * a)));
    }
}

#[test]
fn the_manual_names_every_column() {
    let manual = include_str!("../../../docs/reports.md");
    for (schema, column) in
        analytics::report::built_in().iter().flat_map(|own| own.columns.iter().map(move |column| (own, column)))
    {
        assert!(
            manual.contains(&format!("`{}`", column.name)),
            "docs/reports.md lacks {}.{}",
            schema.name,
            column.name
        );
    }
}
