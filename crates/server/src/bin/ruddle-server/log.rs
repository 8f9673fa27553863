//! Writes `tracing` events as the server's log.
//!
//! A text line has the shape of Redis's, so that what reads one log reads the other:
//!
//! ```text
//! pid:role day month year time level message
//! 4711:M 21 Dec 2026 06:00:00.123 * Ready to accept connections tcp on 127.0.0.1:6379
//! ```
//!
//! The file is opened for each line, so it can be rotated without telling the server.

use std::ffi::CString;
use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write as _};
use std::path::{Path, PathBuf};
use std::process;
use std::sync::{OnceLock, PoisonError, RwLock};
use std::time::SystemTime;

use ruddle_config::{Config, LogFormat, LogLevel, SyslogFacility};
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::{Failure, sys};

static LOG: OnceLock<Log> = OnceLock::new();

struct Log {
    file: Option<PathBuf>,
    uses_syslog: bool,
    style: RwLock<Style>,
}

/// What can change while the server runs.
#[derive(Clone, Copy, PartialEq)]
struct Style {
    level: LevelFilter,
    format: LogFormat,
    role: (char, &'static str),
}

impl Style {
    fn of(config: &Config) -> Self {
        let level = match config.general.loglevel {
            LogLevel::Debug => LevelFilter::TRACE,
            LogLevel::Verbose => LevelFilter::DEBUG,
            LogLevel::Notice => LevelFilter::INFO,
            LogLevel::Warning => LevelFilter::WARN,
            LogLevel::Nothing => LevelFilter::OFF,
        };
        let role = match (config.sentinel_mode, &config.replication.replicaof) {
            (true, _) => ('X', "sentinel"),
            (false, Some(_)) => ('S', "replica"),
            (false, None) => ('M', "primary"),
        };
        Self { level, format: config.general.log_format, role }
    }
}

pub(crate) fn install(config: &Config) -> Result<(), Failure> {
    let general = &config.general;
    let file = general.logfile.as_ref().map(|file| config.path(file));
    if let Some(path) = &file {
        open(path).map_err(|error| format!("logfile: cannot open {}: {error}", path.display()))?;
    }
    if general.syslog_enabled {
        let ident = CString::new(&*general.syslog_ident)
            .map_err(|error| format!("syslog-ident: {error}"))?;
        sys::open_syslog(ident, facility(general.syslog_facility));
    }
    let style = RwLock::new(Style::of(config));
    let log = LOG.get_or_init(|| Log { file, uses_syslog: general.syslog_enabled, style });
    Ok(tracing::subscriber::set_global_default(Events(log))?)
}

pub(crate) fn reconfigure(config: &Config) {
    let style = Style::of(config);
    if let Some(log) = LOG.get().filter(|log| log.style() != style) {
        *log.style.write().unwrap_or_else(PoisonError::into_inner) = style;
        tracing::callsite::rebuild_interest_cache();
    }
}

/// Says why the process ends: on standard error, and in the log if that is somewhere else.
pub(crate) fn fatal(message: &str) {
    let _ = writeln!(io::stderr(), "ruddle-server: {message}");
    if let Some(log) = LOG.get().filter(|log| log.file.is_some() || log.uses_syslog) {
        log.write(Level::ERROR, message);
    }
}

impl Log {
    fn style(&self) -> Style {
        *self.style.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self, level: Level, message: &str) {
        let (mark, name, priority) = match level {
            Level::TRACE => ('.', "debug", libc::LOG_DEBUG),
            Level::DEBUG => ('-', "verbose", libc::LOG_INFO),
            Level::INFO => ('*', "notice", libc::LOG_NOTICE),
            _ => ('#', "warning", libc::LOG_WARNING),
        };
        let Style { format, role: (letter, role), .. } = self.style();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (pid, millis) = (process::id(), now.subsec_millis());
        let time = |format| sys::local_time(now.as_secs(), format);
        let line = match format {
            LogFormat::Text => {
                format!(
                    "{pid}:{letter} {}.{millis:03} {mark} {}\n",
                    time(c"%d %b %Y %H:%M:%S"),
                    one_line(message)
                )
            }
            LogFormat::Json => format!(
                "{{\"pid\":{pid},\"role\":\"{role}\",\"timestamp\":\"{}.{millis:03}{}\",\"level\":\"{name}\",\"message\":\"{}\"}}\n",
                time(c"%Y-%m-%dT%H:%M:%S"),
                time(c"%z"),
                json_escaped(message),
            ),
        };
        // A log that cannot be written has nowhere to say so, and is no reason to stop serving.
        let _ = match &self.file {
            Some(path) => open(path).and_then(|mut file| file.write_all(line.as_bytes())),
            None => io::stdout().write_all(line.as_bytes()),
        };
        if self.uses_syslog
            && let Ok(message) = CString::new(one_line(message))
        {
            sys::syslog(priority, &message);
        }
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

/// Spells out control characters, so that text from a client cannot forge a line or drive a terminal.
fn one_line(message: &str) -> String {
    let mut line = String::with_capacity(message.len());
    for character in message.chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

fn json_escaped(message: &str) -> String {
    let mut text = String::with_capacity(message.len());
    for character in message.chars() {
        match character {
            '"' | '\\' => text.extend(['\\', character]),
            _ if character.is_control() => text += &format!("\\u{:04x}", u32::from(character)),
            _ => text.push(character),
        }
    }
    text
}

fn facility(setting: SyslogFacility) -> libc::c_int {
    match setting {
        SyslogFacility::User => libc::LOG_USER,
        SyslogFacility::Local0 => libc::LOG_LOCAL0,
        SyslogFacility::Local1 => libc::LOG_LOCAL1,
        SyslogFacility::Local2 => libc::LOG_LOCAL2,
        SyslogFacility::Local3 => libc::LOG_LOCAL3,
        SyslogFacility::Local4 => libc::LOG_LOCAL4,
        SyslogFacility::Local5 => libc::LOG_LOCAL5,
        SyslogFacility::Local6 => libc::LOG_LOCAL6,
        SyslogFacility::Local7 => libc::LOG_LOCAL7,
    }
}

/// Takes events and turns spans down, which leaves those costing one branch at every level.
struct Events(&'static Log);

impl Subscriber for Events {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let (level, wanted) = (*metadata.level(), self.0.style().level);
        // What openraft tells an operator, the quorum's own lines say in fewer words.
        let is_detail = metadata.target().starts_with("openraft");
        let is_hidden = is_detail && (wanted < LevelFilter::DEBUG || level > LevelFilter::INFO);
        metadata.is_event() && level <= wanted && !is_hidden
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.0.style().level)
    }

    fn event(&self, event: &Event<'_>) {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(message, " {name}={value:?}"),
            };
        });
        self.0.write(*event.metadata().level(), &message);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_stays_one_line_of_text() {
        let message = "a\r\n\x1b[0m\0\"é\\";
        assert_eq!(one_line(message), r#"a\r\n\u{1b}[0m\u{0}"é\"#);
        assert_eq!(json_escaped(message), r#"a\u000d\u000a\u001b[0m\u0000\"é\\"#);
    }
}
