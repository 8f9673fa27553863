use std::path::PathBuf;

use crate::Secret;
use crate::setting::{named, settings};
use crate::values::choice;

choice! {
    /// Who may do something that could hand over the machine.
    Guard {
        /// Nobody.
        No = "no",
        /// Anybody whose ACL allows it.
        Yes = "yes",
        /// Clients on loopback or a Unix socket.
        Local = "local",
    }
}

impl Guard {
    /// Whether a client gets through, given whether it is on loopback or a Unix socket.
    pub fn admits(self, is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && is_local)
    }
}

choice! {
    /// The channels of a new ACL user.
    ChannelDefault {
        /// All of them.
        All = "allchannels",
        /// None.
        None = "resetchannels",
    }
}

settings! {
    /// Passwords, ACL and guarded commands.
    security: Security {
        /// The password of the default user.
        requirepass: Option<Secret> = None, named("requirepass").secret();
        /// A file of `user` lines, for `ACL LOAD` and `ACL SAVE`.
        aclfile: Option<PathBuf> = None, named("aclfile").immutable();
        /// The channels that a new user may use.
        acl_pubsub_default: ChannelDefault = ChannelDefault::None, named("acl-pubsub-default");
        /// How many refusals `ACL LOG` keeps.
        acllog_max_len: usize = 128, named("acllog-max-len").at_least(0);
        /// Who may change `dir` and `dbfilename` while running.
        enable_protected_configs: Guard = Guard::No, named("enable-protected-configs").immutable();
        /// Who may run `DEBUG`.
        enable_debug_command: Guard = Guard::No, named("enable-debug-command").immutable();
        /// Who may run the `MODULE` subcommands that load and unload.
        enable_module_command: Guard = Guard::No, named("enable-module-command").immutable();
    }
}
