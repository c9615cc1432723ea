//! The attributes of NAS vendors that the gateway reads. Their numbers are fixed, so they need no dictionary.

macro_rules! attributes {
    ($vendor:literal: $($(#[$doc:meta])* $name:ident = $number:literal;)*) => {
        $($(#[$doc])* pub const $name: crate::AttributeId =
            crate::AttributeId { vendor: $vendor, number: $number, format: crate::dictionary::VendorFormat::USUAL };)*
    };
}

pub mod cisco {
    attributes! { 9:
        AV_PAIR = 1;
    }
}

pub mod huawei {
    attributes! { 2011:
        IPV6_INPUT_OCTETS = 144;
        IPV6_OUTPUT_OCTETS = 145;
        IPV6_INPUT_PACKETS = 146;
        IPV6_OUTPUT_PACKETS = 147;
        IPV6_INPUT_GIGAWORDS = 148;
        IPV6_OUTPUT_GIGAWORDS = 149;
        FRAMED_IPV6_ADDRESS = 158;
        /// 1 if the record is sent because the session's addresses have changed.
        UPDATE_ADDRESS = 159;
    }
}

pub mod juniper {
    attributes! { 4874:
        SERVICE_SESSION = 83;
        IPV6_NDRA_PREFIX = 129;
    }
}

pub mod nokia {
    attributes! { 6527:
        INPUT_IN_PROFILE_OCTETS = 19;
        INPUT_OUT_OF_PROFILE_OCTETS = 20;
        OUTPUT_IN_PROFILE_OCTETS = 21;
        OUTPUT_OUT_OF_PROFILE_OCTETS = 22;
        INPUT_IN_PROFILE_PACKETS = 23;
        INPUT_OUT_OF_PROFILE_PACKETS = 24;
        OUTPUT_IN_PROFILE_PACKETS = 25;
        OUTPUT_OUT_OF_PROFILE_PACKETS = 26;
        IPV6_ADDRESS = 99;
        SERVICE_ACTIVATE = 151;
        /// 4 to 11 say that an address came or went.
        TRIGGERED_REASON = 163;
    }
}
