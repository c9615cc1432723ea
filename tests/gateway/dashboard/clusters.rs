//! The switch between one cluster and all.

use std::net::SocketAddr;

use super::{Dashboard, assert_has, card, exact};
use crate::peers::{Dialect, FreeRadius, Gateway, SqlServer, free_port, wait_until};

#[test]
#[ignore = "needs Chromium and PostgreSQL: scripts/test --full"]
fn the_switch_to_all_clusters_keeps_the_view_and_a_standby_shows_the_same() {
    let database = SqlServer::start(Dialect::Postgres);
    let billing = FreeRadius::start();
    let node = |dashboard: SocketAddr, group: &str, name: &str, number: u8| {
        Gateway::start(&format!(
            "{}\nstore = {{ url = '{}', group = '{group}', node = '{name}' }}\nhttp.listen = '{dashboard}'
             gateway.nas_ip = '192.0.2.{number}'\ntraffic.enabled = true
             subscribers.networks = ['100.64.{}.0/24']\nsource = [{{ name = 'router', address = '127.0.0.1' }}]",
            billing.settings(),
            database.url(),
            number - 1,
        ))
    };
    let dashboard = Dashboard::at(free_port());
    let mut north = node(dashboard.address, "north", "a", 1);
    let mut south = node(free_port(), "south", "b", 2);
    for (gateway, address, octets) in [(&mut north, "100.64.0.1", 300), (&mut south, "100.64.1.1", 4000)] {
        wait_until("the node to be active", || gateway.json("status")["cluster"]["role"] == "active");
        gateway.command(&format!("session start --ip {address} --user ann"));
        gateway.download(address, octets);
        gateway.download(&format!("{address}0"), octets);
        gateway.wait_for("books/unbilled/no_session", octets);
    }
    let ended = south.json("session show ann")["session_id"].as_str().unwrap().to_owned();
    south.command("session stop ann");
    south.drain();

    let switch = |name: &str| {
        let view = dashboard.evaluate("location.pathname + location.search");
        dashboard.click(&format!("//nav[@aria-label='Cluster']//a[.='{name}']"));
        dashboard.text(&format!("//nav[@aria-label='Cluster']//a[.='{name}'][@aria-current]"));
        assert_eq!(dashboard.evaluate("location.pathname + location.search"), view);
    };
    let total = || exact(&dashboard.text("//dt[.='Total']/following-sibling::dd"));
    dashboard.at_both_widths(|| {
        dashboard.visit("/subscriber?user=ann");
        assert_eq!(total(), 300);
        switch("All");
        assert_eq!((total(), dashboard.column("Sessions", 6)[1].as_str()), (4300, "acknowledged"));
        dashboard.visit(&format!("/sessions?q={ended}"));
        assert_eq!(dashboard.column("Ended sessions", 0), ["ann"]);
        dashboard.visit("/unbilled");
        assert_eq!(dashboard.column("No session", 0), ["100.64.1.10", "100.64.0.10"]);
        dashboard.visit("/top?cycle=period&by=download");
        assert_eq!(exact(&dashboard.rows("")[0][1]), 4300);
        dashboard.visit("/traffic?range=week&stack=peer&net=off");
        assert_eq!(total(), 8600);
        switch("north");
        assert_eq!(total(), 600);
        dashboard.visit("/");
        assert_has(&dashboard.text(&card("Clusters")), &["north", "south"]);
    });
    for elsewhere in ["//example.com/", "http://example.com/x", "/%5Cexample.com"] {
        let head = dashboard.get(&format!("/groups?all=true&back={elsewhere}")).head;
        assert!(head.lines().any(|line| line == "location: /"), "{head}");
    }

    let standby = Dashboard { address: free_port(), ..dashboard };
    let _second = node(standby.address, "north", "c", 1);
    north.download("100.64.0.1", 20);
    wait_until("the standby's copy of the reports", || standby.visit("/subscriber?user=ann").contains("320"));
    assert_has(&standby.text(&card("Now")), &["active", "100.64.0.1"]);
    assert_has(&standby.visit("/unbilled"), &["100.64.0.10"]);
}
