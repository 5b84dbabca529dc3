//! Payloads of RTP, of MPEG transport streams and of market data.

/// Makes the datagram with this number.
pub type Payload = fn(u32) -> Vec<u8>;

pub const TS_PACKET_LEN: usize = 188;
const TICKS_PER_PACKET: u32 = 90;

/// An RTP packet whose timestamp follows its number, which may exceed 16 bits.
pub fn rtp(ssrc: u32, number: u32) -> Vec<u8> {
    let words = [0x8021_0000 | number & 0xffff, number.wrapping_mul(TICKS_PER_PACKET), ssrc];
    words.into_iter().flat_map(u32::to_be_bytes).chain([0; 88]).collect()
}

/// The datagram with this number, of a stream that has four packets of one PID, two of another and a null
/// packet in each.
pub fn mpeg_ts(number: u32) -> Vec<u8> {
    let video = (0..4).map(|place| (0x100, 4 * number + place));
    let audio = (0..2).map(|place| (0x1100, 2 * number + place));
    let packet = |(pid, counter): (u32, u32)| {
        let mut bytes =
            [0x4700_0010 | pid << 8 | counter & 15, number].map(u32::to_be_bytes).concat();
        bytes.resize(TS_PACKET_LEN, 0xff);
        bytes
    };
    video.chain(audio).chain([(0x1fff, 0)]).flat_map(packet).collect()
}

/// A MoldUDP64 packet with `count` messages of this size, of which the first has this number.
pub fn mold(session: &[u8; 10], number: u64, count: u16, size: u16) -> Vec<u8> {
    let message = [&size.to_be_bytes()[..], &vec![b'A'; size.into()]].concat();
    [&session[..], &number.to_be_bytes(), &count.to_be_bytes(), &message.repeat(count.into())]
        .concat()
}
