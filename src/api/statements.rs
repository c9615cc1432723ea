//! Statements and usage records as programs get them. The JSON is part of the interface.

use analytics::report::{Gap, PackageUsage, StatementGap, StatementRecord, UsageRecord, gaps_touching};
use jiff::Timestamp;
use serde::Serialize;
use types::{Groups, RatingGroup, Traffic, Usage};
use utoipa::ToSchema;

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct StatementView {
    pub user: String,
    pub period_start: Timestamp,
    pub period_end: Timestamp,
    /// Once it is, it never changes.
    pub closed: bool,
    /// The last one that had traffic.
    pub package: Option<String>,
    pub upload_octets: u64,
    pub download_octets: u64,
    pub total_octets: u64,
    /// The other counters leave them out.
    pub free_octets: u64,
    pub upload_packets: u64,
    pub download_packets: u64,
    pub rating_groups: Vec<GroupLine>,
    pub packages: Vec<PackageUsage>,
    pub gaps: Vec<StatementGap>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct GroupLine {
    pub group: RatingGroup,
    pub free: bool,
    pub upload: Traffic,
    pub download: Traffic,
}

/// As `report usage --json` prints it.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct UsageView {
    pub period_start: Timestamp,
    pub period_end: Timestamp,
    pub user: String,
    pub package: Option<String>,
    pub rating_group: Option<RatingGroup>,
    pub upload: Traffic,
    pub download: Traffic,
    pub sessions: u64,
    pub source: Option<String>,
    pub arrived: Timestamp,
    pub gateway: String,
    pub record_key: String,
    pub open: bool,
}

/// A statement gets its gaps as it is closed.
pub fn add_gaps_if_open(statement: &mut StatementRecord, is_open: bool, gaps: &[Gap]) {
    if is_open {
        statement.gaps = gaps_touching(gaps, statement.period_start, statement.period_end);
    }
}

impl StatementView {
    pub fn new(record: StatementRecord, is_open: bool) -> Self {
        let lines = |groups: &Groups, free: bool| -> Vec<GroupLine> {
            groups
                .iter()
                .map(|(group, usage)| GroupLine { group, free, upload: usage.upload, download: usage.download })
                .collect()
        };
        let mut rating_groups = [lines(&record.rating_groups, false), lines(&record.free_groups, true)].concat();
        rating_groups.sort_by_key(|line| line.group);
        Self {
            user: record.user,
            period_start: record.period_start.into(),
            period_end: record.period_end.into(),
            closed: !is_open,
            package: record.package,
            upload_octets: record.upload_octets,
            download_octets: record.download_octets,
            total_octets: record.total_octets,
            free_octets: record.free_octets,
            upload_packets: record.upload_packets,
            download_packets: record.download_packets,
            rating_groups,
            packages: record.packages,
            gaps: record.gaps,
        }
    }
}

impl UsageView {
    pub fn new(record: UsageRecord, open: bool) -> Self {
        let Usage { upload, download } = record.usage();
        Self {
            period_start: record.period_start.into(),
            period_end: record.period_end.into(),
            user: record.user,
            package: record.package,
            rating_group: record.rating_group,
            upload,
            download,
            sessions: record.sessions,
            source: record.origin.source,
            arrived: record.origin.arrived.into(),
            gateway: record.origin.gateway,
            record_key: record.origin.record_key,
            open,
        }
    }
}
