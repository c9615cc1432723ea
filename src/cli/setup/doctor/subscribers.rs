//! The tests of where subscribers come from: the list's query, and the lease files.

use engine::{LeaseNews, client_key};
use types::{Now, Time, word};

use super::Findings;
use crate::cli::output::{count, plural};
use crate::config::Config;
use crate::dhcp::{DhcpServer, DhcpSettings, IdentifyBy, LeaseFile, Leases, Reading, Rows, ServerFiles};

impl Findings {
    pub fn subscribers(&mut self, config: &Config) {
        match (&config.list_origin, &config.list, &config.list_fault) {
            (_, _, Some(fault)) => self.fail(
                fault.to_string().replace('\n', " "),
                "check subscribers.list_url, and try list_query in the database's own client",
            ),
            (Some(origin), Some(list), _) if origin.is_query() => {
                self.ok(format!("the query on {origin} gives {}", plural(list.rows, "row")))
            }
            _ => {}
        }
        for server in &config.dhcp.servers {
            self.lease_file(server, config);
        }
    }

    fn lease_file(&mut self, server: &DhcpServer, config: &Config) {
        let file = server.file.path().display();
        let unix_millis = storage::unix_millis();
        let now = Now { time: Time::from_millis(unix_millis), unix_millis };
        let Reading { rows, problem, bad_lines, .. } =
            ServerFiles::new(server.clone()).poll(now.stamp(now.time)).pop().unwrap_or_default();
        if let Some(problem) = problem {
            let setting = if matches!(server.file, LeaseFile::Kea(_)) { "kea_leases" } else { "dnsmasq_leases" };
            let fix = format!(
                "check {setting} of {}, and that the gateway's user may read the file and its folder",
                server.name
            );
            return self.fail(format!("the lease file {file} {problem}"), fix);
        }
        if let Some(first) = bad_lines.first.first() {
            let finding =
                format!("{file} has {} that cannot be used; the first is {first}", plural(bad_lines.count, "line"));
            self.warn(finding, "they are skipped; check that nothing but the DHCP server writes the file");
        }
        self.client_ids(server, &rows);

        let mut leases = Leases::new(&DhcpSettings { servers: vec![server.clone()], ..config.dhcp.clone() }, now.time);
        leases.take(0, rows.into(), now);
        let counts = leases.counts(0);
        if counts.leases == 0 {
            let (why, fix) = match counts.outside_networks {
                0 => (
                    "that has not expired",
                    "check that it is the DHCP server's present file, and both machines' clocks",
                ),
                _ => ("within the subscribers' networks", "add the DHCP server's pools to subscribers.networks"),
            };
            return self.warn(format!("{file} has no lease {why}"), fix);
        }
        self.ok(format!("{file} has {}", plural(counts.leases, "present lease")));

        let Some(list) = config.list.as_ref().filter(|list| list.packed.dhcp_clients() > 0) else { return };
        let ids = leases.poll_news(now.time).into_iter().filter_map(|news| match news {
            LeaseNews::Holds(lease) => Some(lease.id),
            LeaseNews::Ended(_) => None,
        });
        let mut unknown = ids.filter(|id| !list.packed.has_dhcp_client(&client_key(id)));
        if let Some(first) = unknown.next() {
            let finding =
                format!("the list has no dhcp_id for {} of them, such as {first}", count(1 + unknown.count()));
            self.warn(finding, format!("add their rows, or check identify_by of {}", server.name));
        }
    }

    fn client_ids(&mut self, server: &DhcpServer, rows: &Rows) {
        let (Rows::Added(rows) | Rows::Log(rows) | Rows::Snapshot(rows)) = rows;
        let lacking = rows.iter().filter(|row| row.client.as_ref().is_some_and(|client| client.is_fallback)).count();
        let fix = match server.identify_by {
            IdentifyBy::CircuitId | IdentifyBy::RemoteId => {
                "have the relay add option 82, and set store-extended-info in Kea"
            }
            _ => "choose another identify_by",
        };
        if lacking > 0 {
            let finding = format!(
                "{} of {} have no {}, and go by their MAC address or client id",
                plural(lacking, "lease"),
                server.name,
                word(server.identify_by)
            );
            self.warn(finding, fix);
        }
    }
}
