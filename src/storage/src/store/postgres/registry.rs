//! The clusters, their nodes and their leases. Every time in it is the database's.

use std::time::Duration;

use engine::Damaged;
use engine::cluster::{Claims, NodeId, NodeState, Observation};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Cluster, Postgres, STATEMENT_TIMEOUT, claims, schema};
use crate::sql::{Connection, SqlRow};
use crate::store::StoreError;
use crate::store::backend::Backend;

/// A node that has said nothing for this long is not counted on.
const GONE: Duration = Duration::from_secs(3);

const TOO_OLD: &str = "its flowtally is too old to read the cluster's state; upgrade it";

pub struct Registry {
    connection: Connection,
    cluster: Cluster,
}

/// What a node says of itself.
pub struct NodeReport {
    pub id: NodeId,
    pub listening_for: Duration,
    pub not_ready_reason: Option<String>,
    pub taken: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = GroupView)]
pub struct ClusterSummary {
    #[serde(rename = "group")]
    pub cluster: String,
    pub epoch: u64,
    /// The node that holds the lease.
    pub active: Option<String>,
    pub nodes: Vec<NodeView>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NodeView {
    pub node: String,
    /// `active`, `standby` or `gone`.
    pub role: String,
    pub ready: bool,
    #[serde(rename = "hindrance")]
    pub not_ready_reason: Option<String>,
    pub version: String,
    pub silent_ms: u64,
}

impl Registry {
    /// For the lease, which must not wait long.
    pub fn for_lease(cluster: &Cluster) -> Self {
        Self { connection: cluster.connection("lease", cluster.lease / 2), cluster: cluster.clone() }
    }

    pub fn new(cluster: &Cluster) -> Self {
        Self { connection: cluster.connection("registry", STATEMENT_TIMEOUT / 6), cluster: cluster.clone() }
    }

    /// Makes the tables and the cluster if they are not there, and records its claims unless another cluster has them.
    pub fn join(&mut self, claims: &Claims) -> Result<(), StoreError> {
        let name = self.cluster.name.as_str();
        self.connection.transact(|connection| {
            schema::prepare(connection, name)?;
            for other in connection.run("SELECT name, claims FROM flowtally_store_groups WHERE name <> $1", [name.into()])? {
                let other_name = other.text(0).unwrap_or_default();
                let theirs = claims::decode(&other.text(1).unwrap_or_default()).map_err(|cause| {
 Damaged(format!("the claims of the cluster {other_name} are unreadable: {cause}")) })?;
                if let Some(what) = claims.overlap(&theirs) {
                    return Err(StoreError::Overlap { own: name.into(), other: other_name, what });
                }
            }
            let sql = "WITH head AS (INSERT INTO flowtally_store_heads (name) SELECT $1
                           WHERE NOT EXISTS (SELECT FROM flowtally_store_heads WHERE name = $1))
                       INSERT INTO flowtally_store_groups (name, claims) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET claims = $2";
            connection.run(sql, [name.into(), claims::encode(claims).as_str().into()])?;
        Ok(())
        })
    }

    /// Says that the node is there, and renews the lease if it holds it. With the cluster comes the commit up to which
    /// its digests are gone.
    pub fn heartbeat(&mut self, own: &NodeReport) -> Result<(Observation, u64), StoreError> {
        let sql = "WITH node AS (
                       INSERT INTO flowtally_store_nodes
                       VALUES ($2, $1, $3, $4, now() - $5 * interval '1ms', now(), nullif($6, ''), $7)
                       ON CONFLICT (id) DO UPDATE SET seen = now(), hindrance = excluded.hindrance, taken = $7)
                   UPDATE flowtally_store_groups SET expires = clock_timestamp() + $8 * interval '1ms', renewals = renewals + 1
                   WHERE name = $1 AND holder = $2 RETURNING epoch";
        let Cluster { name, node, lease, .. } = &self.cluster;
        let name = name.as_str();
        let not_ready_reason = own.not_ready_reason.as_deref().unwrap_or_default();
        let parameters = [
            name.into(),
            own.id.into(),
            node.as_str().into(),
            schema::node_version().as_str().into(),
            own.listening_for.into(),
            not_ready_reason.into(),
            own.taken.into(),
            (*lease).into(),
        ];
        let is_renewed = !self.connection.run(sql, parameters)?.is_empty();
        let sql = "SELECT g.epoch, holder, expires <= clock_timestamp(), renewals, successor, commits, pruned,
                          id, node, (extract(epoch FROM now() - seen) * 1000)::bigint, hindrance IS NULL, taken,
                          version, substr(data, 1, 16), (extract(epoch FROM now()) * 1000)::bigint
                   FROM flowtally_store_groups g JOIN flowtally_store_heads USING (name) JOIN flowtally_store_nodes USING (name)
                   WHERE name = $1 ORDER BY since, id";
        let rows = self.connection.run(sql, [name.into()])?;
        let cluster = rows.first().ok_or(StoreError::NoCluster)?;
        let node = |row: &SqlRow| NodeState {
            id: NodeId(row.number(7).unwrap_or(0)),
            name: row.text(8).unwrap_or_default(),
            silent_for: Duration::from_millis(row.count(9)),
            is_ready: row.is_true(10) && can_read(row, 12, 13),
            taken: row.number(11).map(i64::unsigned_abs),
        };
        let observation = Observation {
            epoch: cluster.count(0),
            // A lease whose taking was still under way at the renewal counts from the next one.
            holder: cluster.number(1).map(NodeId).filter(|holder| *holder != own.id || is_renewed),
            has_expired: cluster.is_true(2),
            renewals: cluster.count(3),
            commits: cluster.count(5),
            successor: cluster.number(4).map(NodeId),
            unix_millis: cluster.count(14),
            nodes: rows.iter().map(node).collect(),
        };
        Ok((observation, cluster.count(6)))
    }

    /// Takes the lease if it is free and still in `epoch`. From then on, no commit of an earlier epoch succeeds.
    pub fn acquire(&mut self, id: NodeId, epoch: u64) -> Result<bool, StoreError> {
        let name = self.cluster.name.as_str();
        let store = self.cluster.application_name("store");
        // A holder that froze in the middle of sending a commit would keep the manifest locked.
        let sql = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity, flowtally_store_groups
                   WHERE name = $1 AND epoch = $2 AND holder IS NOT NULL AND expires <= clock_timestamp()
                     AND application_name = $3 AND usename = current_user AND datname = current_database() AND state <> 'idle'";
        self.connection.run(sql, [name.into(), epoch.into(), store.as_str().into()])?;
        let sql = "WITH lease AS (
                       UPDATE flowtally_store_groups
                       SET epoch = epoch + 1, holder = $3, successor = NULL, expires = clock_timestamp() + $4 * interval '1ms'
                       WHERE name = $1 AND epoch = $2 AND (holder IS NULL OR expires <= clock_timestamp()) RETURNING epoch)
                   UPDATE flowtally_store_heads SET epoch = lease.epoch FROM lease WHERE name = $1 RETURNING 1";
        Ok(!self.connection.run(sql, [name.into(), epoch.into(), id.into(), self.cluster.lease.into()])?.is_empty())
    }

    pub fn release(&mut self, id: NodeId, successor: Option<NodeId>) -> Result<(), StoreError> {
        let sql = "UPDATE flowtally_store_groups SET holder = NULL, successor = $3 WHERE name = $1 AND holder = $2";
        self.connection.run(sql, [self.cluster.name.as_str().into(), id.into(), successor.into()])?;
        Ok(())
    }

    /// Drops the digests, requests and nodes that nobody needs any more. The log of events waits an hour for a node.
    pub fn prune(&mut self) -> Result<(), StoreError> {
        let sql = "WITH last AS (
                       SELECT max(number) AS number FROM flowtally_store_rows
                       WHERE name = $1 AND kind = 4 AND made < now() - interval '10 minutes'
                   ), digests AS (
                       DELETE FROM flowtally_store_rows r USING last WHERE name = $1 AND kind = 4 AND r.number <= last.number
                   ), letters AS (
                       DELETE FROM flowtally_store_letters WHERE made < now() - interval '5 minutes'
                   ), nodes AS (
                       DELETE FROM flowtally_store_nodes n WHERE name = $1 AND (seen < now() - interval '1 hour' OR EXISTS (
                           SELECT FROM flowtally_store_nodes WHERE name = $1 AND node = n.node AND since > n.seen))
                   )
                   UPDATE flowtally_store_groups SET pruned = last.number FROM last WHERE name = $1 AND last.number > pruned";
        self.connection.run(sql, [self.cluster.name.as_str().into()])?;
        Ok(())
    }

    pub fn clusters(&mut self) -> Result<Vec<ClusterSummary>, StoreError> {
        schema::check(&mut self.connection)?;
        let sql = "SELECT name, epoch, node, id = holder AND expires > now(), hindrance, version,
                          (extract(epoch FROM now() - seen) * 1000)::bigint, substr(data, 1, 16)
                   FROM flowtally_store_groups JOIN (SELECT name, data FROM flowtally_store_heads) AS heads USING (name)
                   LEFT JOIN flowtally_store_nodes n USING (name)
                   WHERE NOT EXISTS (SELECT FROM flowtally_store_nodes WHERE name = n.name AND node = n.node AND since > n.seen)
                   ORDER BY name, node, since";
        let rows = self.connection.run(sql, [])?;
        let node = |row: &SqlRow| {
            let is_there =
                u128::from(row.count(6)) < GONE.as_millis() && row.text(4).as_deref() != Some(NodeReport::STOPPED);
            let role = if row.is_true(3) {
                "active"
            } else if is_there {
                "standby"
            } else {
                "gone"
            };
            let not_ready_reason = row.text(4).or_else(|| (!can_read(row, 5, 7)).then(|| TOO_OLD.into()));
            Some(NodeView {
                node: row.text(2)?,
                role: role.into(),
                ready: is_there && not_ready_reason.is_none(),
                not_ready_reason,
                version: schema::split_node_version(&row.text(5)?).0.into(),
                silent_ms: row.count(6),
            })
        };
        let cluster = |rows: &[SqlRow]| ClusterSummary {
            cluster: rows[0].text(0).unwrap_or_default(),
            epoch: rows[0].count(1),
            active: rows.iter().find(|row| row.is_true(3)).and_then(|row| row.text(2)),
            nodes: rows.iter().filter_map(node).collect(),
        };
        Ok(rows.chunk_by(|a, b| a.text(0) == b.text(0)).map(cluster).collect())
    }

    /// Gives `work` the cluster's rows, and keeps all that it writes or nothing. No node may be running.
    pub fn take_stopped<T>(
        &mut self,
        work: impl FnOnce(&mut Postgres) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let cluster =
            self.clusters()?.into_iter().find(|own| own.cluster == self.cluster.name).ok_or(StoreError::NoCluster)?;
        if let Some(node) = cluster.nodes.into_iter().find(|node| node.role != "gone") {
            return Err(StoreError::Running(node.node));
        }
        let mut rows = Postgres::new(&self.cluster, Some(cluster.epoch + 1));
        rows.connection.run("BEGIN", [])?;
        let sql = "WITH lease AS (UPDATE flowtally_store_groups SET epoch = epoch + 1, holder = NULL WHERE name = $1 AND epoch = $2 RETURNING epoch)
                   UPDATE flowtally_store_heads SET epoch = lease.epoch FROM lease WHERE name = $1 RETURNING 1";
        rows.connection
            .run(sql, [self.cluster.name.as_str().into(), cluster.epoch.into()])?
            .first()
            .ok_or(StoreError::LeaseLost)?;
        rows.manifest()?;
        let result = work(&mut rows)?;
        rows.connection.run("COMMIT", [])?;
        Ok(result)
    }

    /// Deletes a stopped cluster that owes billing nothing, so that its sources and its NAS addresses are free.
    pub fn forget(cluster: &Cluster) -> Result<(), StoreError> {
        Self::new(cluster).take_stopped(|rows| match Postgres::new(cluster, None).audit()? {
            audit if audit.backlog > 0 || audit.books.pending.0 > 0 => {
                Err(StoreError::Undelivered(audit.backlog, audit.books.pending.0))
            }
            _ => Self::delete(rows, &cluster.name),
        })
    }

    /// Deletes the cluster with all that it has stored, within [`take_stopped`](Self::take_stopped).
    pub(in crate::store) fn delete(rows: &mut Postgres, name: &str) -> Result<(), StoreError> {
        let sql = "WITH rows AS (DELETE FROM flowtally_store_rows WHERE name = $1), head AS (DELETE FROM flowtally_store_heads WHERE name = $1),
                        nodes AS (DELETE FROM flowtally_store_nodes WHERE name = $1)
                   DELETE FROM flowtally_store_groups WHERE name = $1";
        rows.connection.run(sql, [name.into()])?;
        Ok(())
    }
}

impl NodeReport {
    /// The hindrance of a node that has shut down.
    pub const STOPPED: &str = "it has stopped";
}

/// Whether a node reads its cluster's format, by the columns with its version and with the manifest's beginning.
fn can_read(row: &SqlRow, version: usize, manifest: usize) -> bool {
    let (_, newest) = schema::split_node_version(&row.text(version).unwrap_or_default());
    let format = schema::format_of(row.bytes(manifest).unwrap_or_default());
    format <= newest
}
