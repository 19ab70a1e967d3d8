//! Which command set a drive answers to.

use super::ata::Ata;
use super::link::{Failure, Link, Outcome};
use super::scsi::{Inquiry, Scsi};
use super::{DriveErrorKind, DriveOptions, Method, PowerState, Probe, Protocol, reported_state};

pub(super) fn detect(link: &mut Link, options: &DriveOptions) -> Outcome<(Protocol, Probe)> {
    let inquiry = Inquiry::read(link)?;
    let forms: &[Method] = match options.method {
        // Some RAID controllers take pass-through badly, so it is tried only where an ATA disk is likely.
        Method::Auto if inquiry.translated || link.transport.is_usb() => &[Method::Ata, Method::Ata12],
        Method::Auto | Method::Scsi => &[],
        Method::Ata | Method::Ata12 => &[options.method],
    };
    let mut refusal = None;
    for &form in forms {
        match try_ata(link, form, options.poll) {
            Ok(found) => return Ok(found),
            Err(failure @ (Failure::Sense(..) | Failure::Other(DriveErrorKind::Failed { .. }))) => {
                refusal = Some(failure.into_kind());
            }
            Err(failure) => return Err(failure),
        }
    }
    if let Some(refusal) = refusal.filter(|_| options.method != Method::Auto) {
        let reason = format!("it does not answer to the {} method ({refusal}); try auto", options.method);
        return Err(DriveErrorKind::unsupported(reason).into());
    }
    let mut scsi = Scsi::new(link, inquiry, options.allow_stop);
    let is_awake = options.poll
        && scsi.has_unread_timers()
        && matches!(scsi.state(link), Ok(PowerState::Active | PowerState::IdleA));
    let probe = scsi.probe(link, is_awake);
    Ok((Protocol::Scsi(scsi), probe))
}

fn try_ata(link: &mut Link, form: Method, poll: bool) -> Outcome<(Protocol, Probe)> {
    let mut ata = Ata::new(form);
    let state = if poll { reported_state(ata.state(link))? } else { PowerState::Unknown };
    let probe = ata.probe(link, matches!(state, PowerState::Active | PowerState::IdleA))?;
    Ok((Protocol::Ata(ata), probe))
}
