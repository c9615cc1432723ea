use std::io::Cursor;

use flow::testing::{self, ethernet, halves, ip, seeded, udp, words};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::fragments::MAX_UNFINISHED;
use super::*;

const RAW_IP: u32 = 101;
const V4: [&str; 2] = ["192.0.2.1:4000", "192.0.2.2:2055"];
const V6: [&str; 2] = ["[2001:db8::1]:4000", "[2001:db8::2]:2055"];

/// Big-endian, with one frame a second.
fn pcap(link_type: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = words(&[0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, link_type]);
    for (second, frame) in (0..).zip(frames) {
        file.extend(words(&[second, 500, frame.len() as u32, frame.len() as u32]));
        file.extend(frame);
    }
    file
}

/// An Ethernet interface that counts microseconds and a raw one that counts milliseconds, with a packet on each.
fn pcapng() -> Vec<u8> {
    let block = |kind, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [words(&[kind, length]), body, words(&[length])].concat()
    };
    let packet = |interface, frame: Vec<u8>| {
        block(6, [words(&[interface, 0, 2500, frame.len() as u32, frame.len() as u32]), frame].concat())
    };
    [
        block(0x0a0d_0d0a, words(&[0x1a2b_3c4d, 0x0001_0000, u32::MAX, u32::MAX])),
        block(1, halves(&[1, 0, 0, 0])),
        block(1, halves(&[101, 0, 0, 0, 9, 1, 0x0300, 0, 0, 0])),
        block(0x1234, vec![1; 8]),
        packet(1, udp(V6[0], V6[1], b"one")),
        packet(0, ethernet(&[0x0800], &udp(V4[0], V4[1], b"two"))),
    ]
    .concat()
}

fn read(file: Vec<u8>) -> Result<(Vec<Message>, Skipped), CaptureError> {
    let mut capture = Capture::new(Cursor::new(file))?;
    let messages = std::iter::from_fn(|| capture.next_message().transpose()).collect::<Result<_, _>>()?;
    Ok((messages, capture.skipped()))
}

fn payloads(link_type: u32, frames: &[Vec<u8>]) -> (Vec<Vec<u8>>, Skipped) {
    let (messages, skipped) = read(pcap(link_type, frames)).unwrap();
    (messages.into_iter().map(|message| message.payload).collect(), skipped)
}

fn between(ends: [&str; 2], protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [from, to] = ends.map(|end| end.parse::<SocketAddr>().unwrap().ip());
    ip(from, to, protocol, payload)
}

/// A UDP datagram in pieces of 16 bytes.
fn fragments(ends: [&str; 2], id: u16, payload: &[u8]) -> Vec<Vec<u8>> {
    let datagram = udp(V4[0], V4[1], payload).split_off(20);
    let fragment = |(offset, piece): (u16, &[u8])| {
        let more = u16::from(usize::from(offset) + piece.len() < datagram.len());
        if ends == V6 {
            return between(V6, 44, &[&halves(&[17 << 8, offset | more, 0, id]), piece].concat());
        }
        let mut packet = between(V4, 17, piece);
        packet[4..8].copy_from_slice(&halves(&[id, (more << 13) | (offset / 8)]));
        packet
    };
    (0..).step_by(16).zip(datagram.chunks(16)).map(fragment).collect()
}

fn segment(sequence: u32, flags: u16, payload: &[u8]) -> Vec<u8> {
    let header = [halves(&[4000, 4739]), words(&[sequence, 0]), halves(&[0x5000 | flags, 0, 0, 0])].concat();
    between(V4, 6, &[&header, payload].concat())
}

/// Of 24 bytes each.
fn ipfix_messages() -> [Vec<u8>; 3] {
    [1, 2, 3].map(|sequence| testing::Message::ipfix(sequence).set(256, &[9; 4]).build())
}

#[test]
fn a_file_gives_its_datagrams_with_times_and_addresses() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, pcap(RAW_IP, &[between(V4, 1, &[0; 8]), udp(V4[0], V4[1], b"flows")])).unwrap();
    let mut capture = Capture::open(file.path()).unwrap();
    let [from, to] = V4.map(|end| end.parse().unwrap());
    let message = Message { time: Duration::new(1, 500_000), from, to, tcp: false, payload: b"flows".into() };
    assert_eq!(capture.next_message().unwrap(), Some(message));
    assert_eq!(capture.next_message().unwrap(), None);
    assert_eq!((capture.position(), capture.skipped().to_string()), (117, "nothing was skipped".into()));
}

#[test]
fn a_pcap_may_be_little_endian_and_count_nanoseconds() {
    let mut file = pcap(RAW_IP, &[udp(V4[0], V4[1], b"flows")]);
    file[..8].copy_from_slice(&words(&[0xa1b2_3c4d, 0x0004_0002]));
    file[..40].chunks_mut(4).for_each(<[u8]>::reverse);
    assert_eq!(read(file).unwrap().0[0].time, Duration::from_nanos(500));
}

#[test]
fn each_pcapng_interface_has_its_own_link_type_and_resolution() {
    let seen: Vec<_> = read(pcapng()).unwrap().0.into_iter().map(|message| (message.time, message.payload)).collect();
    assert_eq!(seen, [(Duration::from_millis(2500), b"one".into()), (Duration::from_micros(2500), b"two".into())]);
}

#[test]
fn every_link_type_gives_the_same_payload_without_its_padding() {
    let v4 = udp(V4[0], V4[1], b"flows");
    let v6 = udp(V6[0], V6[1], b"flows");
    for (link_type, header, packet) in [
        (1, ethernet(&[0x0800], &[]), &v4),
        (0x2400_0001, ethernet(&[0x88a8, 1, 0x8100, 2, 0x8864, 0x1100, 1, 0, 0x0057], &[]), &v6),
        (1, ethernet(&[0x8847, 1, 0x0140], &[]), &v4),
        (0, vec![30, 0, 0, 0], &v6),
        (108, vec![0, 0, 0, 2], &v4),
        (228, vec![], &v4),
        (229, vec![], &v6),
        (113, halves(&[0, 1, 6, 0, 0, 0, 0, 0x8100, 7, 0x0800]), &v4),
        (276, halves(&[0x86dd, 0, 0, 1, 1, 6, 0, 0, 0, 0]), &v6),
    ] {
        let frame = [&header[..], packet, &[0xee; 6]].concat();
        assert_eq!(payloads(link_type, &[frame]), (vec![b"flows".into()], Skipped::default()), "{link_type}");
    }
}

#[test]
fn ipv6_extension_headers_are_stepped_over() {
    let hop_by_hop = [60, 0, 0, 0, 0, 0, 0, 0];
    let destination_options = [&[17, 1][..], &[0; 14]].concat();
    let payload = [&hop_by_hop[..], &destination_options, &udp(V4[0], V4[1], b"flows")[20..]].concat();
    assert_eq!(payloads(RAW_IP, &[between(V6, 0, &payload)]).0, [b"flows"]);
}

#[test]
fn what_cannot_be_read_is_counted_and_explained() {
    let mut frames = fragments(V4, 1, &[7; 30]);
    frames[1] = udp(V4[0], V4[1], &[0; 100])[..96].into();
    assert_eq!(
        payloads(RAW_IP, &frames).1.to_string(),
        "skipped 1 packet cut by the snap length (capture with `-s 0`); \
         1 datagram with fragments missing (filter the capture by host, not by port)"
    );
    assert_eq!(payloads(105, &frames), (vec![], Skipped { unknown_link: 3, ..Skipped::default() }));
}

#[test]
fn a_stale_fragment_does_not_join_a_later_datagram_of_its_id() {
    let mut frames = vec![fragments(V4, 1, &[1; 20]).remove(1)];
    frames.extend(vec![between(V4, 1, &[]); 30]);
    frames.extend(fragments(V4, 1, &[2; 20]));
    assert_eq!(payloads(RAW_IP, &frames), (vec![vec![2; 20]], Skipped { incomplete: 1, ..Skipped::default() }));
}

#[test]
fn unfinished_datagrams_are_bounded() {
    let mut assembly = Assembly::default();
    for id in 0..300 {
        let bytes = &fragments(V4, id, &[0; 20])[0];
        assembly.add(Frame { time: Duration::ZERO, link_type: RAW_IP, bytes, cut: false });
    }
    assert_eq!((assembly.fragments.unfinished(), assembly.skipped.incomplete), (MAX_UNFINISHED as u64, 44));
}

#[test]
fn a_tcp_stream_is_cut_into_messages_whatever_its_segments_and_retransmissions() {
    let stream = ipfix_messages().concat();
    let part = |from: usize, to: usize| segment((u32::MAX - 9).wrapping_add(from as u32), 0, &stream[from..to]);
    let frames = [segment(u32::MAX - 10, 2, &[]), part(0, 1), part(1, 30), part(0, 30), part(20, 72), part(48, 72)];
    assert_eq!(payloads(RAW_IP, &frames), (ipfix_messages().into(), Skipped::default()));
    assert!(read(pcap(RAW_IP, &frames)).unwrap().0.iter().all(|message| message.tcp));
}

#[test]
fn after_a_missing_segment_the_stream_resumes_at_the_next_message() {
    let [first, second, third] = ipfix_messages();
    let frames = [segment(0, 0, &first[..10]), segment(30, 0, &second[6..]), segment(48, 0, &third)];
    assert_eq!(payloads(RAW_IP, &frames), (vec![third], Skipped { tcp_gaps: 1, ..Skipped::default() }));
}

#[test]
fn a_new_connection_on_the_same_ports_starts_afresh_and_other_protocols_are_ignored() {
    let [first, second, _] = ipfix_messages();
    let frames =
        [segment(0, 0, b"GET / HTTP/1.1"), segment(900, 0, &first), segment(4, 2, &[]), segment(5, 0, &second)];
    assert_eq!(payloads(RAW_IP, &frames), (vec![first, second], Skipped::default()));
}

#[test]
fn a_file_that_is_no_capture_is_told_apart_from_one_cut_short() {
    let fault = |file: &[u8]| read(file.into()).unwrap_err().to_string().split(';').next().unwrap().to_owned();
    let whole = pcap(RAW_IP, &vec![udp(V4[0], V4[1], b"flows"); 3]);
    assert_eq!(fault(b""), "is empty");
    assert_eq!(fault(b"user,address\n"), "is not a pcap or pcapng capture");
    assert_eq!(fault(&[0x1f, 0x8b, 8, 0, 0]), "is gzip-compressed");
    assert_eq!(fault(&whole[..10]), "is cut short after 0 packet(s)");
    assert_eq!(fault(&whole[..whole.len() - 1]), "is cut short after 2 packet(s)");
    assert_eq!(fault(&pcapng()[..pcapng().len() - 1]), "is cut short after 1 packet(s)");
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn fragments_of_several_datagrams_join_in_any_order(
        frames in Just([fragments(V4, 1, &[1; 50]), fragments(V4, 2, &[2; 40]), fragments(V6, 1, &[3; 60])].concat())
            .prop_shuffle(),
    ) {
        let (mut payloads, skipped) = payloads(RAW_IP, &frames);
        payloads.sort();
        prop_assert_eq!((payloads, skipped), (vec![vec![1; 50], vec![2; 40], vec![3; 60]], Skipped::default()));
    }

    #[test]
    fn damaged_files_never_panic(changes in vec((any::<Index>(), prop_oneof![0..4u8, any::<u8>()]), 1..8)) {
        let stream = vec![segment(0, 0, &ipfix_messages().concat())];
        let frames = [fragments(V4, 1, &[1; 20]), fragments(V6, 1, &[1; 20]), stream].concat();
        for mut file in [pcap(RAW_IP, &frames), pcapng()] {
for (place, byte) in &changes {
*place.get_mut(&mut file) = *byte;
}
            match read(file.clone()) {
                Ok((messages, _)) => prop_assert!(messages.iter().all(|message| message.payload.len() < file.len())),
                Err(error) => prop_assert!(!matches!(error, CaptureError::Io(_)), "{error}"),
            }
        }
    }
}
