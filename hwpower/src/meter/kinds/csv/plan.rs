//! Which columns of a recorded file are read, and as what. It is settled once, though the file may grow.

use std::time::Duration;

use super::header;
use super::lines::Fault;
use super::meaning::Quantity;
use super::sheet::{Column, Sheet};
use crate::meter::file::Common;
use crate::meter::{Input, Setup};

/// An interval that is this many times the usual one has lost a row.
const LOST_ROW: f64 = 1.5;

/// What the meter file says.
pub struct Wishes {
    /// For each channel, a column's name in lower case or its number from 1.
    pub columns: Vec<(String, Option<Quantity>)>,
    pub on_change: Option<bool>,
}

pub struct Plan {
    pub setup: Setup,
    /// One for each input.
    columns: Vec<(String, Quantity)>,
}

fn find(sheet: &Sheet, id: &str) -> Result<usize, Fault> {
    let (first, refuse) = (sheet.first_usable(), |cause| (Some(sheet.header.line), cause));
    let names = Vec::from_iter(sheet.columns[first..].iter().map(|column| &column.name));
    let at = first + header::column(&names, id).map_err(refuse)?;
    if at == sheet.header.time {
        return Err(refuse(format!("a channel reads the time column `{}`; set `time_column`", names[at])));
    }
    sheet.columns[at].flaw.clone().map_or(Ok(at), Err)
}

impl Plan {
    pub fn new(sheet: &Sheet, wishes: &Wishes, mut common: Common) -> Result<Self, Fault> {
        let refuse = |cause| (Some(sheet.header.line), cause);
        let mut wanted = wishes.columns.clone();
        if wanted.is_empty() {
            let names = Vec::from_iter(sheet.readings().into_iter().map(|at| &sheet.columns[at].name));
            common.inputs = names.iter().map(|name| Input::new(name)).collect();
            wanted.extend(names.iter().map(|name| (name.to_lowercase(), None)));
        }
        if wanted.is_empty() {
            return Err(refuse("no column but the time holds numbers".to_owned()));
        }
        let places = wanted.iter().map(|(id, _)| find(sheet, id)).collect::<Result<Vec<_>, _>>()?;
        let is_said = wishes.on_change.or(sheet.says_on_change().then_some(true));
        let on_change =
            is_said.unwrap_or_else(|| common.interval.is_none() && sheet.seems_on_change(&places));
        let mut columns = Vec::new();
        for (((id, stated), at), input) in wanted.into_iter().zip(places).zip(&mut common.inputs) {
            let column: &Column = &sheet.columns[at];
            let quantity = stated.map_or_else(|| column.quantity(), Ok).map_err(refuse)?;
            // A channel that scales its readings has allowed for their unit.
            if input.scale == 1.0 {
                input.scale = column.scale(stated.is_some()).map_err(refuse)?;
            }
            input.counter = quantity == Quantity::Counter;
            input.holds = quantity == Quantity::IntervalEnergy || quantity == Quantity::Power && on_change;
            input.assumes_hold = quantity == Quantity::Power && on_change && is_said.is_none();
            columns.push((id, quantity));
        }
        common.interval = common.interval.or_else(|| sheet.usual_step());
        common.max_gap = common.max_gap.or(on_change.then_some(Duration::MAX));
        Ok(Self { setup: common.setup(), columns })
    }

    /// For how long the last row tells of the time after it.
    pub fn last_row_lasts(&self) -> Duration {
        let has_intervals = self.columns.iter().any(|column| column.1 == Quantity::IntervalEnergy);
        if has_intervals { self.setup.interval } else { Duration::ZERO }
    }

    /// Each row's seconds, and a value for each input. An interval's energy becomes its mean power.
    pub fn rows(&self, sheet: &Sheet) -> Result<Vec<(f64, Vec<f64>)>, Fault> {
        let columns =
            self.columns.iter().map(|(id, quantity)| Ok((&sheet.columns[find(sheet, id)?], *quantity)));
        let columns = columns.collect::<Result<Vec<_>, Fault>>()?;
        let (usual, mut rows) = (self.last_row_lasts().as_secs_f64(), Vec::new());
        for (row, &time) in sheet.times.iter().enumerate() {
            let step = sheet.times.get(row + 1).map_or(usual, |next| next - time);
            let has_lost_a_row = usual > 0.0 && step > LOST_ROW * usual;
            let value = |&(column, quantity): &(&Column, _)| match quantity {
                Quantity::IntervalEnergy => column.values[row] / if has_lost_a_row { usual } else { step },
                _ => column.values[row],
            };
            rows.push((time, columns.iter().map(value).collect()));
            rows.extend(has_lost_a_row.then(|| (time + usual, Vec::new())));
        }
        Ok(rows)
    }
}
