//! What tests turn on and off through DEBUG.

#[derive(Default)]
pub(crate) struct DebugSwitches {
    /// Expired keys are removed only when a command meets them.
    pub(in crate::admin) is_sweep_off: bool,
    pub(in crate::admin) is_cron_paused: bool,
    pub(in crate::admin) scripts_may_probe: bool,
}

impl DebugSwitches {
    pub(crate) fn may_sweep(&self) -> bool {
        !self.is_sweep_off
    }

    pub(crate) fn is_cron_paused(&self) -> bool {
        self.is_cron_paused
    }

    /// Whether a script may send this request although its command is `NOSCRIPT`. Only probes that
    /// touch nothing qualify: most such commands would pull the script's state from under it.
    pub(crate) fn let_script_send(&self, command: &str, argv: &[&[u8]]) -> bool {
        let is = |name: &[u8]| argv.get(1).is_some_and(|word| word.eq_ignore_ascii_case(name));
        self.scripts_may_probe && command == "debug" && (is(b"PROTOCOL") || is(b"SLEEP"))
    }
}
