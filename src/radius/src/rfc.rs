//! The standard attributes that the gateway reads or writes, grouped by RFC.

macro_rules! attributes {
    ($($name:ident: $value:ty = $number:literal;)*) => {
        $(pub const $name: crate::Attribute<$value> = crate::Attribute::new($number);)*
    };
}

pub mod rfc2865 {
    use std::net::Ipv4Addr;

    attributes! {
        USER_NAME: [u8] = 1;
        USER_PASSWORD: [u8] = 2;
        NAS_IP_ADDRESS: Ipv4Addr = 4;
        NAS_PORT: u32 = 5;
        SERVICE_TYPE: u32 = 6;
        FRAMED_IP_ADDRESS: Ipv4Addr = 8;
        REPLY_MESSAGE: [u8] = 18;
        FRAMED_ROUTE: [u8] = 22;
        STATE: [u8] = 24;
        CLASS: [u8] = 25;
        VENDOR_SPECIFIC: [u8] = 26;
        SESSION_TIMEOUT: u32 = 27;
        IDLE_TIMEOUT: u32 = 28;
        CALLED_STATION_ID: [u8] = 30;
        CALLING_STATION_ID: [u8] = 31;
        NAS_IDENTIFIER: [u8] = 32;
        PROXY_STATE: [u8] = 33;
        NAS_PORT_TYPE: u32 = 61;
    }

    pub const SERVICE_TYPE_FRAMED: u32 = 2;
    pub const NAS_PORT_TYPE_VIRTUAL: u32 = 5;
}

pub mod rfc2866 {
    attributes! {
        ACCT_STATUS_TYPE: u32 = 40;
        ACCT_DELAY_TIME: u32 = 41;
        ACCT_INPUT_OCTETS: u32 = 42;
        ACCT_OUTPUT_OCTETS: u32 = 43;
        ACCT_SESSION_ID: [u8] = 44;
        ACCT_AUTHENTIC: u32 = 45;
        ACCT_SESSION_TIME: u32 = 46;
        ACCT_INPUT_PACKETS: u32 = 47;
        ACCT_OUTPUT_PACKETS: u32 = 48;
        ACCT_TERMINATE_CAUSE: u32 = 49;
        ACCT_MULTI_SESSION_ID: [u8] = 50;
    }

    pub const START: u32 = 1;
    pub const STOP: u32 = 2;
    pub const INTERIM_UPDATE: u32 = 3;
    pub const ACCOUNTING_ON: u32 = 7;
    pub const ACCOUNTING_OFF: u32 = 8;

    pub const AUTHENTIC_RADIUS: u32 = 1;
    pub const AUTHENTIC_LOCAL: u32 = 2;
}

pub mod rfc2869 {
    attributes! {
        ACCT_INPUT_GIGAWORDS: u32 = 52;
        ACCT_OUTPUT_GIGAWORDS: u32 = 53;
        EVENT_TIMESTAMP: u32 = 55;
        MESSAGE_AUTHENTICATOR: [u8] = 80;
        ACCT_INTERIM_INTERVAL: u32 = 85;
        CONNECT_INFO: [u8] = 77;
        NAS_PORT_ID: [u8] = 87;
    }
}

pub mod rfc3162 {
    attributes! {
        NAS_IPV6_ADDRESS: std::net::Ipv6Addr = 95;
        FRAMED_IPV6_PREFIX: ipnet::Ipv6Net = 97;
        FRAMED_IPV6_ROUTE: [u8] = 99;
    }
}

pub mod rfc4372 {
    attributes! {
        CHARGEABLE_USER_IDENTITY: [u8] = 89;
    }
}

pub mod rfc4818 {
    attributes! {
        DELEGATED_IPV6_PREFIX: ipnet::Ipv6Net = 123;
    }
}

pub mod rfc5176 {
    attributes! {
        ERROR_CAUSE: u32 = 101;
    }

    pub const SERVICE_TYPE_AUTHORIZE_ONLY: u32 = 17;
}

pub mod rfc6911 {
    attributes! {
        FRAMED_IPV6_ADDRESS: std::net::Ipv6Addr = 168;
    }
}
