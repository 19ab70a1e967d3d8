//! `--columns`: a table's layout as the user names it, such as `time:ms,-,op,offset:sectors,size:bytes`.

use std::str::FromStr;

use clap::ValueEnum;
use spindown::policies::units::parse_bytes;

use super::format::Format;
use super::schema::{Column, Operations, SPC, Schema};
use crate::lab::trace::record::{Kind, SECTOR_BYTES};
use crate::lab::trace::time_unit::TimeUnit;

/// It comes from the command line, and is kept as long as the process.
#[derive(Debug, Clone)]
pub struct Columns(&'static Schema);

impl Columns {
    pub(super) fn schema(&self) -> &'static Schema {
        self.0
    }
}

const NEEDED: [(Column, &str); 4] =
    [(Column::Time, "time"), (Column::Operation, "op"), (Column::Offset, "offset"), (Column::Size, "size")];

impl FromStr for Columns {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let mut schema = Schema {
            format: Format::Table,
            operations: Operations::Words("R, W, read or write; name other codes as in op:read=0:write=1"),
            ..SPC
        };
        let mut columns = Vec::<(Column, &[&str])>::new();
        for item in list.to_lowercase().split(',') {
            let (name, detail) =
                item.split_once(':').map_or((item.trim(), ""), |(name, detail)| (name.trim(), detail.trim()));
            let column: (Column, &[&str]) = match name {
                "time" => {
                    let example = |_| "give the time's unit: time:s, time:ms, time:us, time:100ns or time:ns";
                    schema.unit = TimeUnit::from_str(detail, true).map_err(example)?;
                    (Column::Time, &["time"])
                }
                "offset" => {
                    schema.offset_unit_bytes = unit_bytes(name, detail)?;
                    (Column::Offset, &["offset"])
                }
                "size" => {
                    schema.size_unit_bytes = unit_bytes(name, detail)?;
                    (Column::Size, &["size"])
                }
                "op" | "operation" => {
                    if !detail.is_empty() {
                        schema.operations = operations(detail)?;
                    }
                    (Column::Operation, &["op"])
                }
                "volume" if detail.is_empty() => (Column::Host, &["volume"]),
                "-" | "" if detail.is_empty() => (Column::Unused, &["-"]),
                _ => {
                    return Err(format!(
                        "`{item}` is not time:UNIT, op, offset:UNIT, size:UNIT, volume or -"
                    ));
                }
            };
            if column.0 != Column::Unused && columns.iter().any(|other| other.0 == column.0) {
                return Err(format!("`{name}` is named twice"));
            }
            columns.push(column);
        }
        if let Some((_, name)) =
            NEEDED.iter().find(|needed| columns.iter().all(|column| column.0 != needed.0))
        {
            return Err(format!("no column is `{name}`"));
        }
        schema.columns = columns.leak();
        Ok(Self(Box::leak(Box::new(schema))))
    }
}

fn unit_bytes(name: &str, unit: &str) -> Result<u64, String> {
    match unit {
        "bytes" | "byte" => Ok(1),
        "sectors" | "sector" => Ok(SECTOR_BYTES),
        _ => parse_bytes(unit).ok().filter(|&bytes| bytes > 0).ok_or_else(|| {
            format!("give the {name}'s unit: {name}:bytes, {name}:sectors, or a size as in {name}:4KiB")
        }),
    }
}

fn operations(detail: &str) -> Result<Operations, String> {
    if detail == "scsi" {
        return Ok(Operations::ScsiOpcodes);
    }
    let mut codes = Vec::<(&str, Kind)>::new();
    for pair in detail.split(':') {
        let (kind, code) = match pair.split_once('=') {
            Some(("read", code)) => (Kind::Read, code),
            Some(("write", code)) => (Kind::Write, code),
            Some(("flush", code)) => (Kind::Flush, code),
            Some(("discard", code)) => (Kind::Discard, code),
            _ => {
                return Err(format!(
                    "`{pair}` is not scsi, read=CODE, write=CODE, flush=CODE or discard=CODE"
                ));
            }
        };
        if codes.iter().any(|other| other.0 == code) {
            return Err(format!("the code `{code}` is given twice"));
        }
        codes.push((code.to_owned().leak(), kind));
    }
    Ok(Operations::Codes(codes.leak()))
}
