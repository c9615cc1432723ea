//! Questions to a cluster's active node, by way of the database. So no node needs to reach another.

use std::time::{Duration, Instant};

use super::{Cluster, STATEMENT_TIMEOUT};
use crate::sql::{Connection, SqlValue};
use crate::store::StoreError;

/// How often an active node looks for questions, and an asker for answers.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// For a question to be taken, and to be answered.
const WAITS: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(25)];

pub struct Mailbox {
    connection: Connection,
    name: String,
}

pub struct Call {
    id: i64,
    pub question: Vec<u8>,
}

impl Mailbox {
    pub fn new(cluster: &Cluster) -> Self {
        Self { connection: cluster.connection("mailbox", STATEMENT_TIMEOUT / 2), name: cluster.name.clone() }
    }

    /// Asks every cluster, or only this one. Each answer comes with its cluster's name. If any is lacking, all are refused.
    pub fn ask(&mut self, question: &[u8], all: bool) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let sql = "INSERT INTO flowtally_store_letters (name, question)
                   SELECT name, $2 FROM flowtally_store_groups WHERE name = $1 OR $3 > 0 RETURNING id";
        let sent = self
            .connection
            .run(sql, [self.name.as_str().into(), SqlValue::Bytes(question.into()), u64::from(all).into()])?;
        let ids = SqlValue::Numbers(sent.iter().filter_map(|row| row.number(0)).collect());
        let began = Instant::now();
        loop {
            std::thread::sleep(POLL_INTERVAL / 4);
            let sql = "SELECT l.is_taken, coalesce(holder IS NOT NULL AND expires > now(), false)
                       FROM flowtally_store_letters l LEFT JOIN flowtally_store_groups USING (name)
                       WHERE id = ANY($1) AND answer IS NULL AND refusal IS NULL";
            let open = self.connection.run(sql, [ids.clone()])?;
            let is_hopeless =
                |row: &crate::sql::SqlRow| !row.is_true(1) || began.elapsed() > WAITS[usize::from(row.is_true(0))];
            if open.iter().all(is_hopeless) {
                break;
            }
        }
        let sql =
            "WITH done AS (DELETE FROM flowtally_store_letters WHERE id = ANY($1) RETURNING name, answer, refusal)
                   SELECT * FROM done ORDER BY name";
        let answer = |row: crate::sql::SqlRow| {
            let cluster = row.text(0).unwrap_or_default();
            let cause =
                || row.text(2).unwrap_or_else(|| "no active node of it answers; see `flowtally cluster status`".into());
            row.bytes(1)
                .map(|answer| (cluster.clone(), answer.into()))
                .ok_or_else(|| StoreError::Unanswered { cluster, cause: cause() })
        };
        self.connection.run(sql, [ids])?.into_iter().map(answer).collect()
    }

    /// The cluster's oldest question, after waiting a moment if there is none.
    pub fn take(&mut self) -> Result<Option<Call>, StoreError> {
        let sql = "UPDATE flowtally_store_letters SET is_taken = true WHERE id = (
                       SELECT min(id) FROM flowtally_store_letters WHERE name = $1 AND NOT is_taken) RETURNING id, question";
        let taken = self.connection.run(sql, [self.name.as_str().into()])?;
        let call = taken.first().and_then(|row| Some(Call { id: row.number(0)?, question: row.bytes(1)?.into() }));
        if call.is_none() {
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(call)
    }

    pub fn answer(&mut self, call: Call, answer: Result<Vec<u8>, String>) -> Result<(), StoreError> {
        let (sql, cell) = match answer {
            Ok(answer) => ("UPDATE flowtally_store_letters SET answer = $2 WHERE id = $1", SqlValue::Bytes(answer)),
            Err(cause) => (
                "UPDATE flowtally_store_letters SET refusal = $2 WHERE id = $1",
                SqlValue::Text(cause.replace('\0', "")),
            ),
        };
        self.connection.run(sql, [SqlValue::Number(call.id), cell])?;
        Ok(())
    }
}
