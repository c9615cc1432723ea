//! The ranking of a billing period, which is made from its statements.

use std::cmp::Reverse;

use analytics::report::{Metric, ReportError, StatementRecord, TopRecord};
use types::RatingGroup;

use super::{Filter, Reader, StatementFilter};

impl Reader {
    /// The first `places`, each with whether its period is open. Subscribers' periods may differ, so it is one ranking
    /// of all that each has in the time.
    pub fn rank_statements(
        &self,
        wanted: &StatementFilter,
        metric: Metric,
        places: usize,
    ) -> Result<Vec<(TopRecord, bool)>, ReportError> {
        let keep_best = |ranking: &mut Vec<(TopRecord, bool)>| {
            ranking.retain(|(top, _)| top.figure(metric) > 0);
            ranking.sort_by_key(|(top, _)| Reverse(top.figure(metric)));
            ranking.truncate(places);
        };
        let mut ranking: Vec<(TopRecord, bool)> = Vec::new();
        self.statements(wanted, |statement, is_open| {
            let share = share_in_ranking(statement, metric, &wanted.filter);
            match ranking.last_mut().filter(|(sum, _)| sum.user == share.user) {
                Some((sum, was_open)) => {
                    sum.period_end = share.period_end;
                    sum.upload_octets = sum.upload_octets.saturating_add(share.upload_octets);
                    sum.download_octets = sum.download_octets.saturating_add(share.download_octets);
                    *was_open |= is_open;
                }
                None => {
                    if ranking.len() / 2 > places {
                        keep_best(&mut ranking);
                    }
                    ranking.push((share, is_open));
                }
            }
            Ok::<_, ReportError>(())
        })?;
        keep_best(&mut ranking);
        for ((top, _), place) in ranking.iter_mut().zip(1..) {
            top.place = place;
        }
        Ok(ranking)
    }
}

/// With a package or a rating group in the filter, only that part of the statement.
fn share_in_ranking(statement: StatementRecord, metric: Metric, filter: &Filter) -> TopRecord {
    let of_group = |group: RatingGroup| {
        let mut usage = statement.rating_groups.get(group);
        usage += statement.free_groups.get(group);
        (usage.upload.octets, usage.download.octets)
    };
    let of_package = statement.packages.iter().find(|own| filter.package.is_some() && own.package == filter.package);
    let of_package = of_package.map(|own| (own.upload_octets, own.download_octets));
    let (upload_octets, download_octets) =
        filter.group.map(of_group).or(of_package).unwrap_or((statement.upload_octets, statement.download_octets));
    TopRecord {
        period_start: statement.period_start,
        period_end: statement.period_end,
        cycle: "period".into(),
        metric: metric.name().into(),
        package: filter.package.clone(),
        rating_group: filter.group,
        place: 0,
        user: statement.user,
        upload_octets,
        download_octets,
        sessions: 0,
        origin: statement.origin,
    }
}
