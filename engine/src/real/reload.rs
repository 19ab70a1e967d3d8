//! Taking in a changed description while the array is open.

use spindown_policies::ArrayInfo;

use super::running::Running;
use crate::config::{ArrayConfig, IoConfig, LogConfig};
use crate::core::{Command, Tuning, cache_blocks};
use crate::options::{build_policy, check_for_real};
use crate::{Error, ErrorKind, Result};

impl Running {
    /// The description as it was last reloaded.
    pub fn tuned_config(&self) -> ArrayConfig {
        self.tuned.lock().config.clone()
    }

    pub fn has_own_policy(&self) -> bool {
        self.tuned.lock().is_own
    }

    pub fn reload(&self, new: &ArrayConfig) -> Result<()> {
        let _growth = self.reshaping.lock();
        let mut tuned = self.tuned.lock();
        new.validate()?;
        let (old, shape) = (&tuned.config, self.hub.step(|core| core.layout().shape.clone()));
        shape.check(new)?;
        if let Some(why) = new.log.unused_size(shape.log_bytes).filter(|_| new.log.bytes != old.log.bytes) {
            return Err(new.error_at("log.size", why).into());
        }
        let policy =
            |config: &ArrayConfig| (config.policy.clone(), config.policy_params.get(&config.policy).cloned());
        let is_new_policy = policy(old) != policy(new);
        let is_retuned = is_new_policy || (old.limits, old.cache_bytes) != (new.limits, new.cache_bytes);
        let fixed = match fixed_difference(old, new) {
            _ if new.id.is_some_and(|id| id != self.array) => Some("array.id"),
            None if is_retuned && tuned.is_own && !is_new_policy => {
                Some("what the program's own policy was built for")
            }
            found => found,
        };
        if let Some(what) = fixed {
            return Err(Error::refused(ErrorKind::NeedsReopening, format_args!("{what} has changed")));
        }
        if is_retuned {
            let mut info = ArrayInfo::clone(&self.info());
            (info.limits, info.cache_blocks) = (new.limits, cache_blocks(new));
            let policy = build_policy(new, &info, None)?;
            check_for_real(new, &*policy)?;
            let tuning = Tuning { policy, limits: info.limits, cache_blocks: info.cache_blocks };
            self.command(Command::Retune(tuning.into())).finish().result?;
            tuned.is_own = false;
        }
        self.set_deadline(Some(new.io.deadline));
        tuned.config = new.clone();
        Ok(())
    }
}

/// What `new` says otherwise than `old`, and only an open takes in. Paths change as members are replaced.
fn fixed_difference(old: &ArrayConfig, new: &ArrayConfig) -> Option<&'static str> {
    let devices = |config: &ArrayConfig| {
        let tables = config.groups.iter().map(|group| &group.devices).chain(&config.flash);
        Vec::from_iter(tables.map(|devices| (devices.model.clone(), devices.power)))
    };
    let log = |LogConfig { parity, survives_only, every_write, .. }| (parity, survives_only, every_write);
    let io = |IoConfig { io_uring, direct, sqpoll, .. }| (io_uring, direct, sqpoll);
    let differences = [
        (devices(old) != devices(new), "a disk model or a power method"),
        (old.checksum_cache_bytes != new.checksum_cache_bytes, "array.checksum_cache"),
        (old.scrub.trust_data != new.scrub.trust_data, "scrub.trust_data"),
        (log(old.log) != log(new.log), "[log]"),
        (io(old.io) != io(new.io), "io_uring, direct or sqpoll under [io]"),
    ];
    differences.into_iter().find_map(|(differs, what)| differs.then_some(what))
}
