//! A data command runs on nothing but a keyspace, a reply, its effects and the settings.

use ruddle_config::Config;
use ruddle_dispatch::effects::Effects;
use ruddle_dispatch::{Args, Caller, Context, Handler, Progress, Table, VisibleKeys, Wake};
use ruddle_keyspace::{Keyspace, Layout, Type};
use ruddle_resp::Writer;

struct Anyone(Table);

impl Caller for Anyone {
    fn is_script(&self) -> bool {
        false
    }

    fn may_read_any_key(&self, _: ruddle_keyspace::DbIndex, _: &[&[u8]]) -> bool {
        true
    }

    fn visible_keys(&self) -> Option<&dyn VisibleKeys> {
        None
    }

    fn scope(&self) -> ruddle_dispatch::Scope {
        ruddle_dispatch::Scope::Server
    }

    fn note_cluster_incompatibility(&self) {}

    fn commands(&self) -> &Table {
        &self.0
    }
}

/// The reply, or what the command asks to wait for.
fn run(db: &mut Keyspace, line: &str) -> Result<String, (Wake, Vec<Vec<u8>>)> {
    let declarations = (ruddle_commands::FAMILY.commands)();
    let caller = &Anyone(Table::new(declarations.iter().map(|declared| &declared.command)));
    let request: Vec<_> = line.split(' ').map(str::as_bytes).collect();
    let name = caller.0.lookup(&request).unwrap().name;
    let (mut reply, effects) = (Writer::default(), &mut Effects::default());
    let (config, states) = (&Config::default(), &mut ruddle_dispatch::States::default());
    let mut cx = Context { db, reply: &mut reply, effects, config, states, caller };
    let args = Args::new(name, &request, 1);
    match declarations.iter().find(|declared| declared.command.name == name).unwrap().handler {
        Handler::Plain(run) => run(&mut cx, args).unwrap(),
        Handler::Blocking(run) => {
            if let Progress::Blocked(block) = run(&mut cx, args).unwrap() {
                return Err((block.wake, block.keys.iter().map(|key| key.to_vec()).collect()));
            }
        }
    }
    Ok(String::from_utf8_lossy(reply.contiguous()).into_owned())
}

#[test]
fn a_blocking_command_asks_to_wait_until_it_has_something_to_take() {
    let db = &mut Keyspace::new(1, Layout::Plain);
    let waits = Err((Wake::Value(Type::List), vec![b"a".to_vec(), b"b".to_vec()]));
    assert_eq!(run(db, "BLPOP a b 0"), waits);
    assert_eq!(run(db, "RPUSH b job").unwrap(), ":1\r\n");
    assert_eq!(run(db, "BLPOP a b 0").unwrap(), "*2\r\n$1\r\nb\r\n$3\r\njob\r\n");
    assert_eq!(run(db, "BLPOP a b 0"), waits);
}
