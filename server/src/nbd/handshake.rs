//! Negotiation: the greeting, and options until the client picks the export or leaves.
//!
//! A whole volume is the one export, and answers to every name. Plain disks answer only to their own.

use std::io::{self, Read, Write};

use super::{MOST_PAYLOAD_BYTES, read_array, violation};
use crate::share::Share;

pub const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

const FIXED_NEWSTYLE: u16 = 1 << 0;
const NO_ZEROES: u16 = 1 << 1;
/// HAS_FLAGS, SEND_FLUSH, SEND_FUA, SEND_WRITE_ZEROES and CAN_MULTI_CONN.
const EXPORT_FLAGS: u16 = 1 << 0 | 1 << 2 | 1 << 3 | 1 << 6 | 1 << 8;
const READ_ONLY: u16 = 1 << 1;
const SEND_TRIM: u16 = 1 << 5;

const OPTION_EXPORT_NAME: u32 = 1;
const OPTION_ABORT: u32 = 2;
const OPTION_LIST: u32 = 3;
const OPTION_INFO: u32 = 6;
const OPTION_GO: u32 = 7;
const OPTION_STRUCTURED_REPLY: u32 = 8;
const OPTION_LIST_CONTEXTS: u32 = 9;
const OPTION_SET_CONTEXTS: u32 = 10;

const REPLY_ACK: u32 = 1;
const REPLY_SERVER: u32 = 2;
const REPLY_INFO: u32 = 3;
const REPLY_CONTEXT: u32 = 4;
const REPLY_UNSUPPORTED: u32 = 1 << 31 | 1;
const REPLY_INVALID: u32 = 1 << 31 | 3;
const REPLY_UNKNOWN: u32 = 1 << 31 | 6;
const REPLY_TOO_BIG: u32 = 1 << 31 | 9;

const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

const MOST_OPTION_BYTES: u32 = 64 << 10;
const MOST_OPTIONS: usize = 256;

/// The one kind of block status, and the number that it goes by.
const ALLOCATION: &[u8] = b"base:allocation";
pub const ALLOCATION_CONTEXT: u32 = 1;

/// What a client has asked for.
#[derive(Clone, Copy, Default)]
pub struct Terms {
    pub is_structured: bool,
    pub has_status: bool,
}

/// The share called `name`, or why there is none.
fn find(shares: Vec<Share>, name: &[u8]) -> Result<Share, String> {
    let names = Vec::from_iter(shares.iter().map(|share| share.name.as_str())).join(", ");
    let found = shares.into_iter().find(|share| share.disk.is_none() || share.name.as_bytes() == name);
    found.ok_or_else(|| format!("each plain disk is an export of its own; name one of {names}"))
}

/// Its size and flags.
fn facts(share: &Share, read_only: bool) -> Vec<u8> {
    let flags =
        EXPORT_FLAGS | if read_only { READ_ONLY } else { 0 } | if share.is_sparse() { SEND_TRIM } else { 0 };
    [&share.bytes.to_be_bytes()[..], &flags.to_be_bytes()].concat()
}

/// Negotiates one of `shares`. `None` if the client does not go on to send requests.
pub fn negotiate(
    from: &mut impl Read,
    to: &mut impl Write,
    shares: impl Fn() -> Vec<Share>,
    read_only: bool,
) -> io::Result<Option<(Share, Terms)>> {
    let mut terms = Terms::default();
    let offered = FIXED_NEWSTYLE | NO_ZEROES;
    to.write_all(&[b"NBDMAGIC", &OPTION_MAGIC[..], &offered.to_be_bytes()].concat())?;
    let flags = u32::from_be_bytes(read_array(from)?);
    if flags & !u32::from(offered) != 0 {
        return Err(violation(format!("it sent the unknown handshake flags {flags:#x}")));
    }
    for _ in 0..MOST_OPTIONS {
        if read_array(from)? != *OPTION_MAGIC {
            return Err(violation("an option has the wrong magic number"));
        }
        let option = u32::from_be_bytes(read_array(from)?);
        let len = u32::from_be_bytes(read_array(from)?);
        if len > MOST_OPTION_BYTES {
            let cause = format!("an option has {len} bytes, and the limit is {MOST_OPTION_BYTES}");
            // The oldest option has no way to be refused but silence.
            if option != OPTION_EXPORT_NAME {
                reply(to, option, REPLY_TOO_BIG, cause.as_bytes())?;
            }
            return Err(violation(cause));
        }
        let mut data = vec![0; len as usize];
        from.read_exact(&mut data)?;
        match option {
            OPTION_EXPORT_NAME => {
                let padding = if flags & u32::from(NO_ZEROES) == 0 { &[0; 124][..] } else { &[] };
                let share = find(shares(), &data).map_err(violation)?;
                return to
                    .write_all(&[&facts(&share, read_only), padding].concat())
                    .map(|()| Some((share, terms)));
            }
            OPTION_ABORT => {
                // The client need not stay for the answer.
                let _ = reply(to, option, REPLY_ACK, &[]);
                return Ok(None);
            }
            OPTION_LIST if data.is_empty() => {
                for Share { name, .. } in shares() {
                    reply(
                        to,
                        option,
                        REPLY_SERVER,
                        &[&(name.len() as u32).to_be_bytes(), name.as_bytes()].concat(),
                    )?;
                }
                reply(to, option, REPLY_ACK, &[])?;
            }
            OPTION_INFO | OPTION_GO if let Some(name) = requested_name(&data) => match find(shares(), name) {
                Ok(share) => {
                    describe_export(to, option, &facts(&share, read_only))?;
                    if option == OPTION_GO {
                        return Ok(Some((share, terms)));
                    }
                }
                Err(cause) => reply(to, option, REPLY_UNKNOWN, cause.as_bytes())?,
            },
            OPTION_STRUCTURED_REPLY if data.is_empty() => {
                terms.is_structured = true;
                reply(to, option, REPLY_ACK, &[])?;
            }
            OPTION_SET_CONTEXTS if !terms.is_structured => {
                reply(to, option, REPLY_INVALID, b"ask for structured replies first")?
            }
            OPTION_LIST_CONTEXTS | OPTION_SET_CONTEXTS if let Some(queries) = context_queries(&data) => {
                let is_listing = option == OPTION_LIST_CONTEXTS;
                let is_wanted = queries.contains(&ALLOCATION)
                    || is_listing && (queries.is_empty() || queries.contains(&&b"base:"[..]));
                if is_wanted {
                    let number = if is_listing { 0 } else { ALLOCATION_CONTEXT };
                    reply(to, option, REPLY_CONTEXT, &[&number.to_be_bytes(), ALLOCATION].concat())?;
                }
                terms.has_status = if is_listing { terms.has_status } else { is_wanted };
                reply(to, option, REPLY_ACK, &[])?;
            }
            OPTION_LIST
            | OPTION_INFO
            | OPTION_GO
            | OPTION_STRUCTURED_REPLY
            | OPTION_LIST_CONTEXTS
            | OPTION_SET_CONTEXTS => {
                terms.has_status &= option != OPTION_SET_CONTEXTS;
                reply(to, option, REPLY_INVALID, b"the option's length does not fit its contents")?;
            }
            _ => reply(to, option, REPLY_UNSUPPORTED, &[])?,
        }
    }
    Err(violation(format!("it sent {MOST_OPTIONS} options without choosing the export")))
}

/// Text after its length, and what follows it.
fn split_text(data: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = data.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*len) as usize)
}

/// The queries, if `data` is a name, a count and that many of them.
fn context_queries(data: &[u8]) -> Option<Vec<&[u8]>> {
    let ((count, mut rest), mut queries) = (split_text(data)?.1.split_first_chunk()?, Vec::new());
    for _ in 0..u32::from_be_bytes(*count) {
        let query;
        (query, rest) = split_text(rest)?;
        queries.push(query);
    }
    rest.is_empty().then_some(queries)
}

/// The name, if `data` is that and then a list of 16-bit items, each after its length.
fn requested_name(data: &[u8]) -> Option<&[u8]> {
    let (name, list) = split_text(data)?;
    let (count, items) = list.split_first_chunk()?;
    (items.len() == 2 * usize::from(u16::from_be_bytes(*count))).then_some(name)
}

/// The block sizes go out unasked, which is allowed because they bind no client more than the defaults do.
fn describe_export(to: &mut impl Write, option: u32, export: &[u8]) -> io::Result<()> {
    let (least, preferred) = (1, spindown::policies::BLOCK_BYTES as u32);
    let sizes = [least, preferred, MOST_PAYLOAD_BYTES].map(u32::to_be_bytes);
    for (kind, info) in [(INFO_EXPORT, export), (INFO_BLOCK_SIZE, sizes.as_flattened())] {
        reply(to, option, REPLY_INFO, &[&kind.to_be_bytes(), info].concat())?;
    }
    reply(to, option, REPLY_ACK, &[])
}

fn reply(to: &mut impl Write, option: u32, kind: u32, data: &[u8]) -> io::Result<()> {
    let fields = [option, kind, data.len() as u32].map(u32::to_be_bytes);
    to.write_all(&[&REPLY_MAGIC.to_be_bytes(), fields.as_flattened(), data].concat())
}
