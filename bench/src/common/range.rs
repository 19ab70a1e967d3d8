//! A range of the volume, as the command line gives it.

use spindown::policies::units::parse_bytes;

/// `OFFSET:LENGTH`.
pub fn parse_range(text: &str) -> Result<(u64, u64), String> {
    let (offset, len) = text.split_once(':').ok_or("write OFFSET:LENGTH, as in 1GiB:4GiB")?;
    Ok((parse_bytes(offset)?, parse_bytes(len)?))
}
