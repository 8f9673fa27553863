//! What `--restore FOLDER --until TIME|last-flush --output FILE` asks for.

use std::path::PathBuf;

use chrono::DateTime;

use crate::values::path_from_bytes;
use crate::{LoadError, Origin};

/// A request for a dump of an AOF's data as it once stood.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Restore {
    /// The AOF's folder, or its manifest.
    pub folder: PathBuf,
    /// When the data is wanted.
    pub until: Until,
    /// The dump to write.
    pub output: PathBuf,
}

/// The value of `--until`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    /// The start of this second since 1970.
    Second(i64),
    /// Before the last flush.
    LastFlush,
}

impl Restore {
    /// The names of the three flags.
    pub(crate) const FLAGS: [&str; 3] = ["restore", "until", "output"];

    /// Takes the words of each of the [flags](Self::FLAGS). `None` if none of them was given.
    pub(crate) fn from_flags(values: [Vec<Vec<u8>>; 3]) -> Result<Option<Self>, LoadError> {
        let here = Origin::CommandLine;
        match values.each_ref().map(Vec::as_slice) {
            [[], [], []] => Ok(None),
            [[folder], [until], [output]] => {
                let until = String::from_utf8_lossy(until);
                let until = Until::parse(&until).ok_or_else(|| {
                    here.error(format!(
                        "--until: {until:?} is not last-flush, a Unix time in seconds, or a time \
                         with its zone such as 2027-01-04T09:30:00Z or 2027-01-04T10:30:00+01:00"
                    ))
                })?;
                let (folder, output) = (path_from_bytes(folder), path_from_bytes(output));
                Ok(Some(Self { folder, until, output }))
            }
            _ => Err(here.error("expected --restore FOLDER --until TIME|last-flush --output FILE")),
        }
    }
}

impl Until {
    fn parse(text: &str) -> Option<Self> {
        if text == "last-flush" {
            return Some(Self::LastFlush);
        }
        // A larger number is milliseconds, and would quietly mean "the end".
        let unix = text.parse::<u32>().ok().map(i64::from);
        let written = || DateTime::parse_from_rfc3339(text).ok().map(|time| time.timestamp());
        unix.or_else(written).map(Self::Second)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_needs_its_zone_and_its_unit() {
        for text in ["1799055000", "2027-01-04T09:30:00Z", "2027-01-04 10:30:00.9+01:00"] {
            assert_eq!(Until::parse(text), Some(Until::Second(1_799_055_000)), "{text}");
        }
        for text in ["2027-01-04T09:30:00", "1799055000000", "-1", "yesterday", ""] {
            assert_eq!(Until::parse(text), None, "{text}");
        }
    }
}
