//! The meaning of Acct-Input-Octets, which `init` and `reconcile` must be told.

use clap::ValueEnum;

/// What billing takes Acct-Input-Octets for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Input {
    /// What the subscriber sends, as in RFC 2866 and with any NAS
    Upload,
    /// What the subscriber receives, as with fastPCRF unless it has acct_swap_dir=1
    Download,
}
