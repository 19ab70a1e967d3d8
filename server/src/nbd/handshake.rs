//! Negotiation: the greeting, and options until the client picks the export or leaves.
//!
//! There is one export, and it answers to every name.

use std::io::{self, Read, Write};

use super::{MOST_PAYLOAD_BYTES, read_array, violation};

pub const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

const FIXED_NEWSTYLE: u16 = 1 << 0;
const NO_ZEROES: u16 = 1 << 1;
/// HAS_FLAGS, SEND_FLUSH, SEND_FUA, SEND_TRIM, SEND_WRITE_ZEROES and CAN_MULTI_CONN.
const EXPORT_FLAGS: u16 = 1 << 0 | 1 << 2 | 1 << 3 | 1 << 5 | 1 << 6 | 1 << 8;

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

/// Negotiates an export of `capacity` bytes. `None` if the client does not go on to send requests.
pub fn negotiate(
    from: &mut impl Read,
    to: &mut impl Write,
    capacity: u64,
    read_only: bool,
) -> io::Result<Option<Terms>> {
    let mut terms = Terms::default();
    let offered = FIXED_NEWSTYLE | NO_ZEROES;
    to.write_all(&[b"NBDMAGIC", &OPTION_MAGIC[..], &offered.to_be_bytes()].concat())?;
    let flags = u32::from_be_bytes(read_array(from)?);
    if flags & !u32::from(offered) != 0 {
        return Err(violation(format!("it sent the unknown handshake flags {flags:#x}")));
    }
    let export =
        [&capacity.to_be_bytes()[..], &(EXPORT_FLAGS | u16::from(read_only) << 1).to_be_bytes()].concat();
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
                return to.write_all(&[&export, padding].concat()).map(|()| Some(terms));
            }
            OPTION_ABORT => {
                // The client need not stay for the answer.
                let _ = reply(to, option, REPLY_ACK, &[]);
                return Ok(None);
            }
            OPTION_LIST if data.is_empty() => {
                reply(to, option, REPLY_SERVER, &0u32.to_be_bytes())?;
                reply(to, option, REPLY_ACK, &[])?;
            }
            OPTION_INFO | OPTION_GO if is_export_request(&data) => {
                describe_export(to, option, &export)?;
                if option == OPTION_GO {
                    return Ok(Some(terms));
                }
            }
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

/// Whether `data` is a name and then a list of 16-bit items, each after its length.
fn is_export_request(data: &[u8]) -> bool {
    let after_name = split_text(data).map(|(_, rest)| rest);
    let list = after_name.and_then(<[u8]>::split_first_chunk);
    list.is_some_and(|(count, items)| items.len() == 2 * usize::from(u16::from_be_bytes(*count)))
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
