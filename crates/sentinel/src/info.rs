//! What a server says of itself in `INFO`.

use crate::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Primary,
    Replica,
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Primary => "master",
            Self::Replica => "slave",
        }
    }
}

/// What a server last said as a replica. It is kept while the server is a primary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Following {
    pub(crate) host: Option<String>,
    pub(crate) port: u16,
    pub(crate) is_link_up: bool,
    /// 0 while the link is up, and negative if it never was.
    pub(crate) link_down_ms: i64,
    pub(crate) priority: u64,
    pub(crate) offset: u64,
    pub(crate) is_announced: bool,
    /// It has dropped commands of its primary's.
    pub(crate) has_diverged: bool,
    /// It refuses to sync, since its primary has restarted without data that it has.
    pub(crate) holds_lost_data: bool,
}

impl Default for Following {
    fn default() -> Self {
        Self {
            host: None,
            port: 0,
            is_link_up: false,
            link_down_ms: 0,
            priority: 100,
            offset: 0,
            is_announced: true,
            has_diverged: false,
            holds_lost_data: false,
        }
    }
}

impl Following {
    /// Whether its link has been up since it started or was last pointed at a primary.
    pub(crate) fn has_synced(&self) -> bool {
        self.link_down_ms >= 0
    }

    pub(crate) fn link_down_for(&self) -> Millis {
        self.link_down_ms.try_into().unwrap_or(0)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Info<'a> {
    pub(crate) run_id: Option<&'a str>,
    pub(crate) role: Option<Role>,
    pub(crate) is_failing_over: bool,
    pub(crate) following: Following,
    pub(crate) replicas: Vec<(&'a str, u16)>,
}

impl<'a> Info<'a> {
    /// Skips whatever it does not understand.
    pub(crate) fn parse(text: &'a str) -> Self {
        let mut info = Self::default();
        let following = &mut info.following;
        for (name, value) in text.lines().filter_map(|line| line.split_once(':')) {
            match name {
                "run_id" => info.run_id = Some(value),
                "role" if value == "master" => info.role = Some(Role::Primary),
                "role" if value == "slave" => info.role = Some(Role::Replica),
                "master_host" => following.host = Some(value.into()),
                "master_port" => following.port = value.parse().unwrap_or(0),
                "master_link_status" => following.is_link_up = value == "up",
                "master_link_down_since_seconds" => {
                    following.link_down_ms = value.parse().unwrap_or(0i64).saturating_mul(1000);
                }
                "slave_priority" => following.priority = value.parse().unwrap_or(0),
                "slave_repl_offset" => following.offset = value.parse().unwrap_or(0),
                "replica_diverged" => following.has_diverged = value == "1",
                "master_data_lost" => following.holds_lost_data = value == "1",
                "master_failover_state" => info.is_failing_over = value != "no-failover",
                "replica_announced" => following.is_announced = value != "0",
                _ if name.strip_prefix("slave").is_some_and(|it| it.parse::<u32>().is_ok()) => {
                    info.replicas.extend(replica(value));
                }
                _ => {}
            }
        }
        info
    }
}

/// Reads `ip=10.0.0.2,port=6379,state=online,...`.
fn replica(line: &str) -> Option<(&str, u16)> {
    let field = |prefix| line.split(',').find_map(|pair| pair.strip_prefix(prefix));
    Some((field("ip=")?, field("port=")?.parse().ok()?))
}
