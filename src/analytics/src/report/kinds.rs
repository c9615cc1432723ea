//! The kinds of record that every gateway makes. `docs/reports.md` explains each column.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use serde::Serialize;
use serde::de::DeserializeOwned;
use types::{Groups, RatingGroup, Stamp, Traffic, Usage};

use super::record::{Column, Field, Origin, Record, Schema, Type, Value, record};
use super::{Metric, PackageUsage, Role, StatementGap};

pub fn built_in() -> [&'static Arc<Schema>; 7] {
    [
        SessionRecord::schema(),
        UsageRecord::schema(),
        TotalRecord::schema(),
        TopRecord::schema(),
        HoldingRecord::schema(),
        StatementRecord::schema(),
        QuotaRecord::schema(),
    ]
}

record! {
    /// A session that has ended.
    SessionRecord in "sessions" by ["stopped"], lookup Some("user"); {
        session_id: String,
        user: String,
        /// With spaces between.
        addresses: String,
        package: Option<String>,
        started: Stamp,
        stopped: Stamp,
        session_time: u64,
        reason: String,
        terminate_cause: u32,
        upload_octets: u64,
        download_octets: u64,
        upload_packets: u64,
        download_packets: u64,
        rating_groups: Groups,
        nas_ip: String,
        nas_id: String,
        nas_session_id: Option<String>,
        /// Whether billing was sent a Stop for it.
        has_stop: bool,
    }
}

record! {
    /// What a subscriber used in one rating group in one period.
    UsageRecord in "usage" by ["period_start", "user"], lookup None; {
        period_start: Stamp,
        period_end: Stamp,
        user: String,
        package: Option<String>,
        /// `None` for usage that was not sorted into groups.
        rating_group: Option<RatingGroup>,
        upload_octets: u64,
        download_octets: u64,
        upload_packets: u64,
        download_packets: u64,
        sessions: u64,
    }
}

record! {
    /// All that a subscriber used in one long cycle.
    TotalRecord in "totals" by ["period_start", "user"], lookup None; {
        period_start: Stamp,
        period_end: Stamp,
        user: String,
        package: Option<String>,
        upload_octets: u64,
        download_octets: u64,
        upload_packets: u64,
        download_packets: u64,
        sessions: u64,
    }
}

record! {
    /// What a subscriber used in one billing period.
    StatementRecord in "statements" by ["period_start", "user"], lookup None; {
        period_start: Stamp,
        period_end: Stamp,
        user: String,
        /// The last one that had traffic.
        package: Option<String>,
        upload_octets: u64,
        download_octets: u64,
        total_octets: u64,
        /// The other counters leave them out.
        free_octets: u64,
        upload_packets: u64,
        download_packets: u64,
        rating_groups: Groups,
        free_groups: Groups,
        packages: Vec<PackageUsage>,
        gaps: Vec<StatementGap>,
    }
}

record! {
    /// A subscriber has passed a threshold of a quota or its volume, or is below that again.
    QuotaRecord in "quota_events" by ["time"], lookup None; {
        time: Stamp,
        event: String,
        user: String,
        quota: String,
        /// In per cent.
        threshold: Option<u32>,
        volume: u64,
        used: u64,
        period_start: Stamp,
        period_end: Stamp,
    }
}

record! {
    /// One place in one ranking.
    TopRecord in "top" by ["period_start", "cycle", "metric"], lookup None; {
        period_start: Stamp,
        period_end: Stamp,
        cycle: String,
        metric: String,
        /// `None` for all packages.
        package: Option<String>,
        /// `None` for all traffic.
        rating_group: Option<RatingGroup>,
        place: u32,
        user: String,
        upload_octets: u64,
        download_octets: u64,
        sessions: u64,
    }
}

record! {
    /// Somebody held an address or a prefix, and has given it up.
    HoldingRecord in "holdings" by ["held_until"], lookup Some("address"); {
        address: String,
        user: String,
        held_from: Stamp,
        held_until: Stamp,
    }
}

record! {
    /// A customer's or an application's rate in one slice was far above its recent mean.
    AnomalyRecord in "anomalies" by ["period_start"], lookup None; {
        period_start: Stamp,
        period_end: Stamp,
        dimension: String,
        name: String,
        direction: String,
        /// In bits a second.
        rate: u64,
        usual_rate: u64,
    }
}

impl TopRecord {
    pub fn figure(&self, metric: Metric) -> u64 {
        match metric {
            Metric::Total => self.upload_octets.saturating_add(self.download_octets),
            Metric::Upload => self.upload_octets,
            Metric::Download => self.download_octets,
            Metric::Sessions => self.sessions,
        }
    }

    /// A subscriber's totals of a long cycle, as a share in its ranking.
    pub fn unplaced(total: TotalRecord, metric: Metric, package: Option<String>) -> Self {
        let TotalRecord { period_start, period_end, user, upload_octets, download_octets, sessions, origin, .. } =
            total;
        let cycle = Role::Long.name().into();
        let metric = metric.name().into();
        Self {
            period_start,
            period_end,
            cycle,
            metric,
            package,
            rating_group: None,
            place: 0,
            user,
            upload_octets,
            download_octets,
            sessions,
            origin,
        }
    }
}

impl UsageRecord {
    pub fn usage(&self) -> Usage {
        Usage {
            upload: Traffic { octets: self.upload_octets, packets: self.upload_packets },
            download: Traffic { octets: self.download_octets, packets: self.download_packets },
        }
    }
}

impl SessionRecord {
    /// Reads the column `rating_groups`.
    pub fn groups_in(value: Value) -> Groups {
        Groups::from_value(value).unwrap_or_default()
    }
}

/// As a JSON object from each group to its octets up and down, and its packets up and down.
impl Field for Groups {
    const TYPE: Type = Type::Text;

    fn into_value(self) -> Value {
        let counters = |Usage { upload, download }| [upload.octets, download.octets, upload.packets, download.packets];
        let groups: BTreeMap<u16, [u64; 4]> = self.iter().map(|(group, usage)| (group.0, counters(usage))).collect();
        serde_json::to_string(&groups).ok().filter(|_| !groups.is_empty()).into_value()
    }

    fn from_value(value: Value) -> Option<Self> {
        let mut groups = Self::default();
        let Value::Text(text) = value else { return Some(groups) };
        for (group, [up, down, packets_up, packets_down]) in
            serde_json::from_str::<BTreeMap<u16, [u64; 4]>>(&text).ok()?
        {
            let upload = Traffic { octets: up, packets: packets_up };
            let download = Traffic { octets: down, packets: packets_down };
            groups.add(RatingGroup(group), Usage { upload, download });
        }
        Some(groups)
    }
}

/// As a JSON array.
impl<T: Serialize + DeserializeOwned> Field for Vec<T> {
    const TYPE: Type = Type::Text;

    fn into_value(self) -> Value {
        serde_json::to_string(&self).ok().into_value()
    }

    fn from_value(value: Value) -> Option<Self> {
        serde_json::from_str(&String::from_value(value)?).ok()
    }
}
