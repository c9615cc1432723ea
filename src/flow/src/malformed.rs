//! Why a message, or the rest of one, could not be read.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the message ends inside its header")]
    ShortHeader,
    #[error("version {0} is not NetFlow v5, NetFlow v9 or IPFIX; set the device to export one of those, or sFlow v5")]
    Version(u16),
    #[error("sFlow version {0} is not supported; set the device to export version 5")]
    SflowVersion(u16),
    #[error("version {0} arrived over TCP, which carries only IPFIX (version 10)")]
    NotIpfix(u16),
    #[error("the header gives a length of {0} bytes, which is less than the header itself")]
    DeclaredLength(u16),
    #[error("the header announces {declared} bytes, but {received} arrived")]
    Length { declared: usize, received: usize },
    #[error("set {set} claims {length} bytes, where {left} are left and 4 is the least")]
    SetLength { set: u16, length: u16, left: usize },
    #[error("template {0} runs past the end of its set")]
    ShortTemplate(u16),
    #[error("a template has the reserved id {0}; ids start at 256")]
    TemplateId(u16),
    #[error("template {0} describes a record that is empty, or longer than any message")]
    RecordLength(u16),
    #[error("options template {0} has a scope that does not fit its fields")]
    Scope(u16),
    #[error("a record of template {0} runs past the end of its set")]
    ShortRecord(u16),
    #[error("sFlow address type {0} is neither IPv4 nor IPv6")]
    AddressType(u32),
    #[error("an sFlow sample is cut short")]
    ShortSample,
}
