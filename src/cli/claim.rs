//! `claim`.

use engine::ClaimView;
use types::escaped;

use super::Error;
use super::client::Client;
use super::output::{Output, plural, say, size, time};
use crate::api::ClaimOrder;

pub fn run(client: &Client, order: &ClaimOrder, out: &mut Output) -> Result<(), Error> {
    let answer = client.post("/v1/claims", serde_json::to_vec(order).map_err(Error::failed)?)?;
    answer.print(out, |claim: ClaimView, out| {
        let ClaimView { address, octets, free_octets, .. } = &claim;
        if octets.0 + free_octets.0 == 0 {
            say!(out, "Nothing is billed: {address} has no traffic in that time that nobody held. See `flowtally report unbilled`.");
            return Ok(());
        }
        let done = if order.dry_run { "This would bill" } else { "Billed" };
        say!(out, "{done} {} ({}) of {address} to {}.", size(*octets), plural(octets.0, "octet"), escaped(&claim.user));
        say!(out, "The traffic is from {} to {}.", time(claim.from), time(claim.to));
        if free_octets.0 > 0 {
            say!(out, "Another {} of it are in free rating groups.", size(*free_octets));
        }
        Ok(())
    })
}
