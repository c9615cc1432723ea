//! The worked examples of RFC 2865 section 7 and RFC 5997 section 6, and the framing rules.

use std::net::Ipv4Addr;

use super::*;
use crate::packet::Malformed;

fn secret() -> Secret {
    Secret::new("xyzzy5461")
}

/// Builds a password request as the RFC's NAS does, and compares every byte.
fn password_request(wire: &[u8], user: &str, password: &str, port: u32, state: Option<&str>) {
    let parsed = Packet::parse(wire).unwrap();
    let mut attributes = Attributes::default();
    attributes.add_octets(rfc2865::USER_NAME, user.as_bytes()).unwrap();
    attributes.add_password(&Secret::new(password), &secret(), parsed.authenticator);
    attributes.add(rfc2865::NAS_IP_ADDRESS, Ipv4Addr::new(192, 168, 1, 16));
    attributes.add(rfc2865::NAS_PORT, port);
    if let Some(state) = state {
        attributes.add_octets(rfc2865::STATE, state.as_bytes()).unwrap();
    }
    assert_eq!(Packet { attributes, ..parsed }.encode_request(&secret()), wire);
}

fn reply(request: &[u8], wire: &[u8], code: Code) -> Vec<String> {
    let (request, packet) = (Authenticator::of(request), Packet::parse(wire).unwrap());
    assert_eq!(packet.code, code);
    assert_eq!(packet.verify_reply(request, &secret()), Ok(()));
    assert_eq!(packet.verify_reply(request, &Secret::new("other")), Err(Unverified::Authenticator));
    assert_eq!(Packet::new(code, packet.identifier, packet.attributes.clone()).encode_reply(request, &secret()), wire);
    lines(&Dictionary::shipped(), &packet.attributes)
}

#[test]
fn rfc2865_7_1_user_telnets_to_a_host() {
    let request = hex("01000038 0f403f9473978057bd83d5cb98f4227a 01066e656d6f
                       02120dbe708d93d413ce3196e43f782a0aee 0406c0a80110 050600000003");
    password_request(&request, "nemo", "arctangent", 3, None);
    let accept = hex("02000026 86fe220e7624ba2a1005f6bf9b55e0b2 060600000001 0f0600000000 0e06c0a80103");
    assert_eq!(
        reply(&request, &accept, Code::AccessAccept),
        ["Service-Type = Login-User", "Login-Service = 0", "Login-IP-Host = 192.168.1.3"]
    );
}

#[test]
fn rfc2865_7_2_framed_user_with_chap() {
    let request = hex("01010047 2aee86f08d0d55969ca5978e0d3367a2 0108666c6f707379
                       031316e97557c316185895f293ff6344077275 0406c0a80110 050600000014 060600000002 070600000001");
    let parsed = Packet::parse(&request).unwrap();
    assert_eq!(parsed.attributes.octets(rfc2865::USER_NAME), Some(&b"flopsy"[..]));
    assert_eq!(parsed.attributes.get(rfc2865::NAS_PORT), Some(20));
    assert_eq!(parsed.encode_request(&secret()), request);
    let accept = hex("02010038 15efbc7dab26cfa3dc34d9c03c8601a4 060600000002 070600000001 0806fffffffe
                      0a0600000002 0d0600000001 0c06000005dc");
    assert_eq!(reply(&request, &accept, Code::AccessAccept)[5], "Framed-MTU = 1500");
}

#[test]
fn rfc2865_7_3_challenge_and_response() {
    let first = hex("01020039 f3a47a1f6a6d76710b947ab93041a039 01076d6f707379
                     021233657573778289b570885e15084825c5 0406c0a80110 050600000007");
    password_request(&first, "mopsy", "challenge", 7, None);
    let mut challenge = hex("0b02004e 36f3c8764ae8c71157403c0c71ff9c45 1230");
    challenge.extend(b"Challenge 32769430.  Enter response at prompt.\x18\x0a32769430");
    assert_eq!(reply(&first, &challenge, Code::AccessChallenge)[1], "State = 0x3332373639343330");

    // The RFC prints State's length as 0x10, which runs past the packet; 0x0a is right.
    let mut second = hex("01030043 b122556d428a13d0d6253807c457ecf0 01076d6f707379
                          0212692c1f205fc081b919b95195f561a581 0406c0a80110 050600000007 18103332373639343330");
    assert_eq!(Packet::parse(&second), Err(Malformed::Attribute));
    second[58] = 0x0a;
    password_request(&second, "mopsy", "99101462", 7, Some("32769430"));
    assert!(reply(&second, &hex("03030014 a42f4fca45916c4e09c8340f9e746aa0"), Code::AccessReject).is_empty());
}

#[test]
fn rfc5997_6_1_status_server() {
    let wire = hex("0cda0026 8a54f4686fb394c52866e302185d0623 50125a665e2e1e8411f3e243822097c84fa3");
    let parsed = Packet::parse(&wire).unwrap();
    assert_eq!(parsed.verify_request(&secret()), Ok(()));
    assert_eq!(parsed.verify_request(&Secret::new("other")), Err(Unverified::MessageAuthenticator));
    let mut attributes = Attributes::default();
    attributes.add_message_authenticator();
    assert_eq!(Packet { attributes, ..parsed }.encode_request(&secret()), wire);
}

#[test]
fn an_accounting_response_may_be_signed_over_zeros() {
    use md5::Digest;
    let mut attributes = Attributes::default();
    attributes.add_message_authenticator();
    let request = Authenticator([7; 16]);
    for (code, verdict) in
        [(Code::AccountingResponse, Ok(())), (Code::AccessAccept, Err(Unverified::MessageAuthenticator))]
    {
        let mut wire =
            Packet::new(code, 1, attributes.clone()).encode_reply(Authenticator([0; 16]), &secret()).to_vec();
        wire[4..20].copy_from_slice(&request.0);
        let sealed = md5::Md5::new().chain_update(&wire).chain_update("xyzzy5461").finalize();
        wire[4..20].copy_from_slice(&sealed);
        assert_eq!(Packet::parse(&wire).unwrap().verify_reply(request, &secret()), verdict);
    }
}

#[test]
fn framing_faults_are_named() {
    let header = "00000000000000000000000000000000";
    let parse = |text: String| Packet::parse(&hex(&text)).map(|packet| packet.attributes.count());
    assert_eq!(parse("0401".into()), Err(Malformed::Short(2)));
    assert_eq!(parse(format!("63010014{header}")), Err(Malformed::Code(99)));
    assert_eq!(parse(format!("04010020{header}")), Err(Malformed::Length { stated: 32, received: 20 }));
    assert_eq!(parse(format!("04010013{header}")), Err(Malformed::Length { stated: 19, received: 20 }));
    assert_eq!(parse(format!("04010016{header}0101")), Err(Malformed::Attribute));
    assert_eq!(parse(format!("04010017{header}010361 ffffff")), Ok(1), "bytes past Length are padding");
}

#[test]
fn a_badly_formed_value_voids_only_its_attribute() {
    let attributes = Attributes::parse(&hex("0805c00002 0806c0000201 610c004020010db800000001 6105004020")).unwrap();
    assert_eq!(attributes.get(rfc2865::FRAMED_IP_ADDRESS), Some(Ipv4Addr::new(192, 0, 2, 1)));
    let prefixes: Vec<_> = attributes.all(rfc3162::FRAMED_IPV6_PREFIX).collect();
    assert_eq!(prefixes, ["2001:db8:0:1::/64".parse().unwrap()]);
}

#[test]
fn a_value_that_does_not_fit_is_refused_not_cut() {
    let mut attributes = Attributes::default();
    assert_eq!(attributes.add_octets(rfc2865::USER_NAME, &[b'x'; 254]), Err(BadLength(254)));
    assert_eq!(attributes.add_octets(rfc2865::USER_NAME, b""), Err(BadLength(0)));
    assert_eq!(attributes.wire(), b"");
}

#[test]
fn a_rating_group_is_one_attribute_of_five_parts() {
    let [group, a, b, c, d] = Vocabulary::default().rating_group;
    let mut attributes = Attributes::default();
    attributes.add_vendor([(group, 258), (a, 1 << 32), (b, 2), (c, 3), (d, 4)]);
    let expected = "1a32 0000ab2f fa040102 fb0a0000000100000000 fc0a0000000000000002
                    fd0a0000000000000003 fe0a0000000000000004";
    assert_eq!(attributes.wire(), hex(expected));
    assert_eq!((attributes.count(), attributes.vendor_integer(c)), (5, Some(3)));
}
