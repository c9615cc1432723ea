//! A server's `standard_only`, `omit`, `rename` and `add`.

use std::collections::BTreeMap;

use engine::{Dialect, MAX_ADDED_BYTES, Piece};
use radius::{AttributeId, Dictionary, Vocabulary, rfc2865, rfc2866, rfc2869};

use crate::config::assembler::Assembler;
use crate::config::values::TextOrNumber;
use crate::config::{ConfigError, file};

const MAX_ADDED: usize = 16;
const OF_THE_PROTOCOL: [u8; 5] = [
    rfc2866::ACCT_STATUS_TYPE.number,
    rfc2866::ACCT_SESSION_ID.number,
    rfc2865::VENDOR_SPECIFIC.number,
    rfc2865::PROXY_STATE.number,
    rfc2869::MESSAGE_AUTHENTICATOR.number,
];

impl Assembler<'_> {
    pub(super) fn dialect(
        &self,
        at: &dyn Fn(&str) -> String,
        server: &file::Server,
        dictionary: &Dictionary,
    ) -> Result<Dialect, ConfigError> {
        let parts = Vocabulary::look_up(dictionary)
            .map(|words| words.rating_group.map(|part| part.id()).to_vec())
            .unwrap_or_default();
        let attribute = |path: &str, name: &str, may_be_group: bool| {
            let id = self.attribute(path, name, dictionary)?;
            let is_needed = id.vendor == 0 && OF_THE_PROTOCOL.map(u32::from).contains(&id.number);
            self.require(!is_needed, path, format_args!("{name} belongs to the protocol, and cannot be changed"))?;
            let is_group = parts.iter().skip(may_be_group.into()).any(|part| *part == id);
            let hint = "leave out VasExperts-Acct-Rating-Group for all five, or renumber them in billing.dictionaries";
            self.require(!is_group, path, format_args!("{name} is a part of a rating group; {hint}")).map(|()| id)
        };
        let omit =
            server.omit.iter().enumerate().map(|(index, name)| attribute(&at(&format!("omit[{index}]")), name, true));
        let rename = server.rename.iter().map(|(from, to)| {
            let path = at(&format!("rename.{from}"));
            let ids = (attribute(&path, from, false)?, attribute(&path, to, false)?);
            self.require(dictionary.are_alike(ids.0, ids.1), &path, format_args!("{to} has another type than {from}"))
                .map(|()| ids)
        });
        let add = self.additions(at, &server.add, dictionary, |path, name| attribute(path, name, false))?;
        Ok(Dialect {
            standard_only: server.standard_only,
            omit: omit.collect::<Result<_, _>>()?,
            rename: rename.collect::<Result<_, _>>()?,
            add,
        })
    }

    fn additions(
        &self,
        at: &dyn Fn(&str) -> String,
        add: &BTreeMap<String, TextOrNumber>,
        dictionary: &Dictionary,
        attribute: impl Fn(&str, &str) -> Result<AttributeId, ConfigError>,
    ) -> Result<Vec<(AttributeId, Vec<Piece>)>, ConfigError> {
        let addition = |(name, text): (&String, &TextOrNumber)| {
            let path = at(&format!("add.{name}"));
            let id = attribute(&path, name)?;
            pieces(&text.0, id, dictionary)
                .map(|pieces| (id, pieces))
                .map_err(|cause| self.document.error(&path, format!("{name} {cause}")))
        };
        let all: Vec<(AttributeId, Vec<Piece>)> = add.iter().map(addition).collect::<Result<_, _>>()?;
        let fixed = all
            .iter()
            .flat_map(|(_, pieces)| pieces)
            .map(|piece| if let Piece::Fixed(bytes) = piece { bytes.len() } else { 0 });
        let fits = all.len() <= MAX_ADDED && fixed.sum::<usize>() <= MAX_ADDED_BYTES / 2;
        self.require(
            fits,
            &at("add"),
            format_args!("at most {MAX_ADDED} attributes with {} fixed bytes can be added", MAX_ADDED_BYTES / 2),
        )
        .map(|()| all)
    }
}

/// Reads a value in which `${name}` stands for something of the session.
fn pieces(text: &str, id: AttributeId, dictionary: &Dictionary) -> Result<Vec<Piece>, String> {
    let as_text = dictionary.takes_text(id);
    let mut parts = text.split("${");
    let mut pieces = vec![Piece::Fixed(parts.next().unwrap_or_default().into())];
    for part in parts {
        let (name, rest) = part.split_once('}').ok_or("has a ${ that is not closed")?;
        let piece = match name {
            "user" => Piece::User,
            "session_id" => Piece::SessionId,
            "nas_session_id" => Piece::NasSessionId,
            "address" => Piece::Address { as_text },
            "nas_ip" => Piece::NasIp { as_text },
            "nas_id" => Piece::NasId,
            "package" => Piece::Package,
            _ => {
                return Err(format!(
                    "names ${{{name}}}; a session has user, session_id, nas_session_id, address, nas_ip, nas_id and package"
                ));
            }
        };
        pieces.extend([piece, Piece::Fixed(rest.into())]);
    }
    if pieces.len() == 1 {
        return dictionary
            .encode(id, text)
            .map(|bytes| vec![Piece::Fixed(bytes)])
            .map_err(|needed| format!("takes {needed}"));
    }
    pieces.retain(|piece| *piece != Piece::Fixed(Vec::new()));
    let is_address = matches!(pieces[..], [Piece::Address { .. } | Piece::NasIp { .. }])
        && dictionary.encode(id, "192.0.2.1").is_ok();
    (as_text || is_address)
        .then_some(pieces)
        .ok_or("does not hold text, so it takes a fixed value or one address".into())
}
