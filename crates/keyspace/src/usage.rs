//! How recently or how often a key is used, in the 24 bits that an entry has for it.
//!
//! The two forms are Redis's, so that its tuning settings and RDB fields mean the same:
//!
//! ```text
//! recency:   | seconds, wrapping after 194 days: 24 |
//! frequency: | minutes at the last use: 16 | logarithmic counter: 8 |
//! ```

use crate::{EntryRef, UnixMs};

const SECONDS_MASK: u32 = (1 << 24) - 1;

/// Where a new key's counter starts, so that it has a chance to be used before it is evicted.
const FIRST_COUNT: u8 = 5;

/// What is recorded when a key is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    /// The time of its last use.
    #[default]
    Recency,
    /// The time of its last change, in the form of recency.
    Modification,
    /// A counter of its uses.
    Frequency {
        /// How quickly the counter's steps get harder to climb.
        log_factor: u32,
        /// The idle minutes that take one off the counter, or 0 for never.
        decay_minutes: u32,
    },
}

fn seconds(now: UnixMs) -> u32 {
    (now / 1000) as u32 & SECONDS_MASK
}

fn minutes(now: UnixMs) -> u16 {
    (now / 60_000) as u16
}

fn counted(count: u8, now: UnixMs) -> u32 {
    u32::from(minutes(now)) << 8 | u32::from(count)
}

impl Usage {
    #[inline]
    pub(crate) fn first_use(self, entry: EntryRef<'_>, now: UnixMs) {
        entry.set_stamp(match self {
            Self::Recency | Self::Modification => seconds(now),
            Self::Frequency { .. } => counted(FIRST_COUNT, now),
        });
    }

    #[inline]
    pub(crate) fn touch(self, entry: EntryRef<'_>, now: UnixMs) {
        let stamp = match self {
            Self::Recency => seconds(now),
            Self::Modification => return,
            Self::Frequency { log_factor, .. } => self.count_use(entry, log_factor, now),
        };
        // A store would dirty the cache line even if it changed nothing.
        if stamp != entry.stamp() {
            entry.set_stamp(stamp);
        }
    }

    #[inline(never)]
    fn count_use(self, entry: EntryRef<'_>, log_factor: u32, now: UnixMs) -> u32 {
        let count = self.frequency(entry, now).unwrap_or(FIRST_COUNT);
        let odds = u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(log_factor);
        counted(count.saturating_add(u8::from(fastrand::u64(..=odds) == 0)), now)
    }

    /// The seconds since the entry was used or changed, if that is what is recorded.
    #[must_use]
    pub fn idle_seconds(self, entry: EntryRef<'_>, now: UnixMs) -> Option<u32> {
        matches!(self, Self::Recency | Self::Modification)
            .then(|| seconds(now).wrapping_sub(entry.stamp()) & SECONDS_MASK)
    }

    /// The entry's counter after decay, if that is what is recorded.
    #[must_use]
    pub fn frequency(self, entry: EntryRef<'_>, now: UnixMs) -> Option<u8> {
        let Self::Frequency { decay_minutes, .. } = self else { return None };
        let idle_minutes = u32::from(minutes(now).wrapping_sub((entry.stamp() >> 8) as u16));
        let decay = idle_minutes.checked_div(decay_minutes).unwrap_or(0);
        Some((entry.stamp() & 0xff).saturating_sub(decay) as u8)
    }

    /// Higher for an entry that is less likely to be used again.
    pub(crate) fn disuse(self, entry: EntryRef<'_>, now: UnixMs) -> u64 {
        let rarity = || self.frequency(entry, now).map_or(0, |count| u32::from(u8::MAX - count));
        self.idle_seconds(entry, now).unwrap_or_else(rarity).into()
    }

    /// Gives an entry the history that a dump recorded for it, where that is of the kind in use.
    pub fn restore(
        self,
        entry: EntryRef<'_>,
        idle_seconds: Option<u64>,
        frequency: Option<u8>,
        now: UnixMs,
    ) {
        match (self, idle_seconds, frequency) {
            (Self::Recency | Self::Modification, Some(idle), _) => {
                entry.set_stamp(
                    seconds(now).wrapping_sub(idle.min(SECONDS_MASK.into()) as u32) & SECONDS_MASK,
                );
            }
            (Self::Frequency { .. }, _, Some(count)) => entry.set_stamp(counted(count, now)),
            _ => self.first_use(entry, now),
        }
    }
}
