//! The settings of the engine whose commits the tests store.

use std::time::Duration;

use analytics::report::{BillingPeriods, Calendar, Period};
use engine::{
    Accounting, Auth, Coa, FirstFlow, Limits, NoAnswer, OutboxSettings, PassOn, RatingGroups, ServerSettings, Settings,
};
use jiff::tz::TimeZone;
use radius::Secret;
use types::{MeterSize, Name};

pub fn with_one_billing_server() -> Settings {
    let server = ServerSettings {
        address: ([127, 0, 0, 1], 1813).into(),
        auth_address: None,
        secret: Secret::new("s"),
        auth_secret: Secret::new("s"),
        max_rate: 0,
        window: 8,
        sockets: 1,
        max_attributes: 200,
        require_message_authenticator: false,
        status_server: false,
        dialect: Default::default(),
    };
    let seconds = Duration::from_secs;
    Settings {
        nas_ip: [192, 0, 2, 1].into(),
        nas_id: Name::new("flowtally").unwrap(),
        commit_interval: seconds(1),
        billing_periods: BillingPeriods { calendar: Calendar(TimeZone::UTC), length: Period::Month, start_day: 1 },
        boundary_records: Default::default(),
        quotas: Vec::new(),
        sources: Vec::new(),
        networks: Vec::new(),
        spaces: Vec::new(),
        meter_size: MeterSize(64),
        on_first_flow: FirstFlow::Ignore,
        accounting: Accounting {
            interim_interval: seconds(300),
            idle_timeout: seconds(900),
            binding_timeout: seconds(86_400),
            source_silence: seconds(60),
            swap_dir: false,
            on_off: true,
            source_session_stop: true,
            late_flow_wait: seconds(90),
            auth_sync: false,
            auth_sync_delay: seconds(1),
        },
        auth: Auth {
            password: Secret::new("password"),
            default_service: true,
            on_no_answer: NoAnswer::Retry,
            lifetime: Duration::ZERO,
            remember_rejects: seconds(60),
            max_rate: 0,
        },
        pass_on: PassOn::default(),
        coa: Coa::default(),
        rating_groups: RatingGroups::default(),
        limits: Limits {
            sessions: 100_000,
            meters: 1000,
            backlog: 100_000,
            pending_authorizations: 100,
            baselines: 100,
        },
        outbox: OutboxSettings {
            servers: vec![server],
            timeout: seconds(2),
            dead_after: seconds(20),
            revive_period: seconds(60),
            final_tries: 3,
            records_in_memory: 100_000,
            vocabulary: Default::default(),
        },
        is_shadow: false,
        is_in_cluster: false,
        follows_leases: false,
        traffic: Default::default(),
        reports: None,
    }
}
