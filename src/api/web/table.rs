//! The one table. Where its columns do not fit side by side, each row becomes a block of labelled cells.

use maud::{Markup, Render, html};

#[derive(Clone, Copy)]
pub enum Column<'a> {
    /// What the row is about. In a block it has a line of its own, and no label.
    Subject(&'a str),
    /// It wraps anywhere, so that no name pushes the other columns away.
    Text(&'a str),
    /// The same, with a line of its own in a block.
    Remark(&'a str),
    Number(&'a str),
    /// A size with its exact octets.
    Exact(&'a str),
}

pub struct Table<'a> {
    columns: Vec<Column<'a>>,
    rows: Vec<Vec<Markup>>,
    if_empty: Markup,
    scrolls: bool,
}

impl<'a> Table<'a> {
    pub fn new<R: Into<Vec<Markup>>>(columns: impl Into<Vec<Column<'a>>>, rows: impl IntoIterator<Item = R>) -> Self {
        let rows = rows.into_iter().map(Into::into).collect();
        Self { columns: columns.into(), rows, if_empty: html! {}, scrolls: false }
    }

    /// What stands in the place of no rows.
    pub fn or(self, if_empty: impl Render) -> Self {
        Self { if_empty: if_empty.render(), ..self }
    }

    /// For one that may be long, and has more beneath it.
    pub fn scrolling(self) -> Self {
        Self { scrolls: true, ..self }
    }
}

impl<'a> Column<'a> {
    fn heading_and_class(self) -> (&'a str, &'static str) {
        match self {
            Self::Subject(heading) => (heading, "subject"),
            Self::Text(heading) => (heading, "text"),
            Self::Remark(heading) => (heading, "remark"),
            Self::Number(heading) | Self::Exact(heading) => (heading, "number"),
        }
    }

    /// The least that it needs, in rem.
    fn width(self) -> f32 {
        match self {
            Self::Subject(_) | Self::Remark(_) => 11.0,
            Self::Text(_) => 8.0,
            Self::Exact(_) => 9.0,
            Self::Number(_) => 5.5,
        }
    }
}

impl Render for Table<'_> {
    fn render(&self) -> Markup {
        if self.rows.is_empty() {
            return self.if_empty.clone();
        }
        let width: f32 = self.columns.iter().map(|column| column.width()).sum();
        let columns = || self.columns.iter().map(|column| column.heading_and_class());
        html! {
            .table.scrolls[self.scrolls] tabindex=[self.scrolls.then_some("0")] style={ "--width: " (width) "rem" } {
                table {
                    thead { tr { @for (heading, class) in columns() { th class=(class) scope="col" { (heading) } } } }
                    tbody {
                        @for row in &self.rows {
                            tr { @for (cell, (heading, class)) in row.iter().zip(columns()) { td class=(class) data-label=(heading) { (cell) } } }
                        }
                    }
                }
            }
        }
    }
}
