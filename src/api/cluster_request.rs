//! What one node asks another through the database.

use storage::export::{Query, ReportsFile};
use types::Stamp;

#[derive(Debug)]
pub enum ClusterRequest {
    /// These four are answered in JSON.
    Status,
    Sessions(String),
    Search(String),
    Holder(String),
    Reports(Query),
    /// Answered with `None` while the copy is being made, and with no bytes at its end.
    Copy {
        id: u64,
        file: ReportsFile,
        offset: u64,
    },
    /// These three are answered in JSON.
    Gaps,
    Subscriber(String),
    Unbilled {
        from: Option<Stamp>,
        to: Option<Stamp>,
    },
}

format::storable_enum!(ClusterRequest => format::cluster::Request {
    Status, Sessions(key), Search(text), Holder(address), Reports(query), Copy { id, file, offset }, Gaps,
    Subscriber(user), Unbilled { from, to }
});

#[cfg(test)]
mod tests {
    use analytics::report::{Level, Metric, Role};
    use format::Storable;
    use storage::export::Filter;
    use storage::export::traffic::{Dimension, TrafficQuery};
    use types::RatingGroup;

    use super::*;

    #[test]
    fn requests_keep_their_bytes() {
        let filter = Filter {
            from: Some(Stamp(5)),
            to: None,
            users: Some(vec!["a".into()]),
            package: None,
            group: Some(RatingGroup(9)),
        };
        let traffic = TrafficQuery {
            times: Stamp(1)..Stamp(2),
            by: vec![Dimension::Gateway],
            only: vec![(Dimension::Peer, "b".into())],
            step: Some(Level::Day),
        };
        let requests: [(ClusterRequest, &[u8]); 7] = [
            (ClusterRequest::Status, &[0]),
            (ClusterRequest::Holder("a".into()), &[3, 1, b'a']),
            (
                ClusterRequest::Reports(Query::Standings(Role::Peak, Metric::Download, filter)),
                &[4, 2, 3, 2, 1, 5, 0, 1, 1, 1, b'a', 0, 1, 9],
            ),
            (ClusterRequest::Reports(Query::Traffic(traffic)), &[4, 5, 1, 2, 1, 5, 1, 1, 1, b'b', 1, 2]),
            (ClusterRequest::Copy { id: 7, file: ReportsFile::Database, offset: 128 }, &[5, 7, 1, 128, 1]),
            (ClusterRequest::Subscriber("a".into()), &[7, 1, b'a']),
            (ClusterRequest::Unbilled { from: Some(Stamp(5)), to: None }, &[8, 1, 5, 0]),
        ];
        for (request, bytes) in requests {
            assert_eq!(request.to_bytes(), bytes, "{request:?}");
        }
    }
}
