use clap::Parser;
use ruddle_harness::{Client, wait_until};
use ruddle_server::Server;

use super::*;

struct Rig {
    session: Session,
    owner: Client,
    _server: Server,
}

impl Rig {
    /// A server whose password is `old`, and a session with these flags.
    fn new(flags: &str) -> Self {
        let server = Server::builder().set("requirepass", "old").start().unwrap();
        let mut owner = Client::connect(server.address());
        owner.ok("AUTH old");
        let line = format!("ruddle-cli --no-auth-warning -p {} {flags}", server.address().port());
        let options = Options::parse_from(line.split_whitespace());
        let session = Session::new(Target::from_options(&options).unwrap(), &options);
        Self { session, owner, _server: server }
    }

    /// The text of the reply or of the failure.
    fn run(&mut self, line: &str) -> String {
        let command = ruddle_resp::split_args(line.as_bytes()).unwrap();
        match self.session.execute(&lower(&command, 0), &command) {
            Ok(Value::Error(text)) => String::from_utf8_lossy(&text).into(),
            Ok(reply) => reply.as_str().unwrap_or("OK").into(),
            Err(error) => error.to_string(),
        }
    }

    fn disconnect(&mut self) {
        self.owner.ok("CLIENT KILL TYPE normal");
        let connection = self.session.connection.as_mut().unwrap();
        wait_until("the connection is closed", || connection.read_available().is_err());
    }
}

#[test]
fn a_new_password_is_taken_after_a_reconnect() {
    for login in ["auth new", "hello 3 auth default new"] {
        let mut rig = Rig::new("-a old -n 2 -3");
        assert_eq!(rig.run("set k v"), "OK");
        rig.owner.ok("CONFIG SET requirepass new");
        rig.disconnect();
        assert_eq!(rig.run(login), "OK");
        let client = rig.run("client info");
        assert!(client.contains(" db=2 ") && client.contains(" resp=3"), "{client}");
        rig.disconnect();
        assert_eq!(rig.run("get k"), "v");
        assert_eq!(rig.owner.info("acl_access_denied_auth"), "0");
    }
}

#[test]
fn a_refused_password_is_not_sent_again_and_nothing_runs_without_one() {
    let mut rig = Rig::new("--user me -a first");
    rig.owner.ok("ACL SETUSER me on >first ~* +@all");
    rig.owner.ok("ACL SETUSER default nopass");
    assert_eq!(rig.run("acl whoami"), "me");
    rig.owner.ok("ACL SETUSER me resetpass >second");
    rig.disconnect();

    assert!(rig.run("acl whoami").starts_with("AUTH failed: WRONGPASS"));
    assert!(rig.run("auth me typo").starts_with("WRONGPASS"));
    for line in ["acl whoami", "select 1", "acl whoami"] {
        assert!(rig.run(line).starts_with("The password was refused"), "{line}");
    }
    assert_eq!(rig.owner.info("acl_access_denied_auth"), "2");
    assert_eq!(rig.run("reset"), "RESET");
    assert_eq!(rig.run("acl whoami"), "default");
}

#[test]
fn flags_that_are_refused_can_be_put_right() {
    for (flags, remedy) in [("-n 2", "auth old"), ("-3", "auth old"), ("-a old -n 99", "select 1")]
    {
        let mut rig = Rig::new(flags);
        assert!(rig.run("ping").contains(" failed: "), "{flags}");
        assert_eq!(rig.run(remedy), "OK");
        assert_eq!(rig.run("ping"), "PONG");
    }
}

#[test]
fn what_a_transaction_changed_is_restored() {
    let mut rig = Rig::new("-a old");
    rig.owner.ok("ACL SETUSER me on >mine ~* +@all");
    for line in
        ["multi", "ping", "select 3", "auth me mine", "exec", "multi", "select 4", "discard"]
    {
        rig.run(line);
    }
    rig.disconnect();
    let client = rig.run("client info");
    assert!(client.contains(" db=3 ") && client.contains(" user=me "), "{client}");
}

#[test]
fn a_typed_password_is_not_sent_to_another_server() {
    let (mut rig, other) = (Rig::new(""), Rig::new(""));
    assert_eq!(rig.run("auth old"), "OK");
    rig.session.connect_to(other.session.target.address.clone()).unwrap();
    assert!(rig.run("ping").starts_with("NOAUTH"));
}
