//! A policy's own parameters, as the array file gives them, and the reasons to refuse a policy.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use crate::units;

/// Why a policy cannot be built.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// No policy has this name.
    #[error("there is no policy `{0}`; choose one of {names}", names = crate::NAMES.join(", "))]
    Unknown(String),
    /// The array, or the way it is run, lacks what the policy needs.
    #[error("policy `{policy}` needs {need}")]
    Unsuited {
        /// The policy's name.
        policy: String,
        /// What it needs.
        need: String,
    },
    /// A parameter is unknown or has a wrong value.
    #[error("policy.{policy}.{key}: {reason}")]
    Parameter {
        /// The policy's name.
        policy: String,
        /// The parameter's name.
        key: String,
        /// What is wrong with it.
        reason: String,
    },
}

/// The keys and values under `[policy.NAME]`.
pub type Params = BTreeMap<String, String>;

/// Hands out typed parameters and remembers which were asked for, to name those that were not.
pub(crate) struct Reader<'a> {
    policy: &'a str,
    params: &'a Params,
    known: RefCell<Vec<&'static str>>,
}

impl<'a> Reader<'a> {
    pub fn new(policy: &'a str, params: &'a Params) -> Self {
        Self { policy, params, known: RefCell::default() }
    }

    pub fn get<T>(
        &self,
        key: &'static str,
        default: T,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, PolicyError> {
        self.known.borrow_mut().push(key);
        self.params.get(key).map_or(Ok(default), |text| parse(text).map_err(|reason| self.wrong(key, reason)))
    }

    pub fn duration(&self, key: &'static str, default: Duration) -> Result<Duration, PolicyError> {
        self.get(key, default, units::parse_duration)
    }

    /// A length of time that is not zero.
    pub fn period(&self, key: &'static str, default: Duration) -> Result<Duration, PolicyError> {
        self.get(key, default, |text| match units::parse_duration(text)? {
            Duration::ZERO => Err("it must be longer than zero".to_owned()),
            period => Ok(period),
        })
    }

    pub fn bytes(&self, key: &'static str, default: u64) -> Result<u64, PolicyError> {
        self.get(key, default, units::parse_bytes)
    }

    /// A whole number of `least` or more.
    pub fn count(&self, key: &'static str, default: u64, least: u64) -> Result<u64, PolicyError> {
        self.get(key, default, |text| {
            let count = text.trim().replace('_', "").parse().ok().filter(|&count| count >= least);
            count.ok_or_else(|| format!("`{text}` is not a whole number of {least} or more"))
        })
    }

    /// A number that is not negative.
    pub fn number(&self, key: &'static str, default: f64) -> Result<f64, PolicyError> {
        self.get(key, default, |text| {
            let number = text.trim().parse().ok().filter(|number| (0.0..=f64::MAX).contains(number));
            number.ok_or_else(|| format!("`{text}` is not a number of 0 or more"))
        })
    }

    /// A share from 0 to 1, written like `0.8` or `80%`.
    pub fn share(&self, key: &'static str, default: f64) -> Result<f64, PolicyError> {
        self.get(key, default, |text| {
            let (digits, whole) = text.trim().strip_suffix('%').map_or((text, 1.0), |digits| (digits, 100.0));
            let share = digits.trim().parse().ok().map(|number: f64| number / whole);
            let share = share.filter(|share| (0.0..=1.0).contains(share));
            share.ok_or_else(|| format!("`{text}` is not a share from 0 to 1; write one like 0.8 or 80%"))
        })
    }

    pub fn flag(&self, key: &'static str, default: bool) -> Result<bool, PolicyError> {
        self.get(key, default, |text| {
            text.trim().to_lowercase().parse().map_err(|_| format!("`{text}` is neither true nor false"))
        })
    }

    /// One of `choices`, by name. The first is the default.
    pub fn choice<T: Copy>(&self, key: &'static str, choices: &[(&str, T)]) -> Result<T, PolicyError> {
        self.get(key, choices[0].1, |text| {
            let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
            found.map(|&(_, value)| value).ok_or_else(|| {
                let names = Vec::from_iter(choices.iter().map(|&(name, _)| name));
                format!("`{text}` is not one of {}", names.join(", "))
            })
        })
    }

    /// Refuses the policy unless the array `has` what it needs.
    pub fn require(&self, has: bool, need: &str) -> Result<(), PolicyError> {
        if has { Ok(()) } else { Err(self.unsuited(need)) }
    }

    pub fn unsuited(&self, need: &str) -> PolicyError {
        PolicyError::Unsuited { policy: self.policy.to_owned(), need: need.to_owned() }
    }

    /// Fails if a parameter was given that nobody asked for.
    pub fn finish(self) -> Result<(), PolicyError> {
        let known = self.known.borrow();
        let Some(key) = self.params.keys().find(|key| !known.contains(&key.as_str())) else { return Ok(()) };
        let choices = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
        Err(self.wrong(key, format!("no such parameter; this policy takes {choices}")))
    }

    fn wrong(&self, key: &str, reason: String) -> PolicyError {
        PolicyError::Parameter { policy: self.policy.to_owned(), key: key.to_owned(), reason }
    }
}
