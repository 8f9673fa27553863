//! What a family keeps for the whole server, beside the values of keys: an index, for example.

use std::any::{Any, TypeId};
use std::fmt::Display;
use std::time::Instant;

use ruddle_config::Config;
use ruddle_datatypes::extension::AnyValue;
use ruddle_keyspace::{DatabaseChange, DbIndex, Interest, KeyChange, Keyspace};

use crate::effects::Effects;

/// What a [`FamilyState`] can reach outside a command. It must leave the same database selected.
pub struct Data<'a> {
    /// The keys.
    pub db: &'a mut Keyspace,
    /// The settings in force.
    pub config: &'a Config,
}

/// A family's state in one server. Its commands reach it through [`Context::states`](crate::Context).
pub trait FamilyState: Any {
    /// Hears of a change to a key, once the command that made it has ended and before the next one
    /// runs, also within a transaction or a script. The key may be one that it does not observe, and
    /// may have changed again since.
    ///
    /// Whatever the interest, it hears [`Event::ExtensionMoved`](crate::Event) whenever a value of an
    /// extension type comes to a key or leaves it.
    fn key_changed(&mut self, _: &mut Data<'_>, _: KeyChange<'_>) {}

    /// Hears that a database has other contents.
    fn database_changed(&mut self, _: &mut Data<'_>, _: DbIndex, _: DatabaseChange) {}

    /// Adds the keys and prefixes that it observes now. A command that begins to observe more adds
    /// those to [`Keyspace::interest`] itself.
    fn add_interest(&self, _: &mut Interest) {}

    /// How many [`add_interest`](Self::add_interest) would add.
    fn observed_count(&self) -> usize {
        0
    }

    /// Whether [`work`](Self::work) has something to do. The server does not sleep while it has.
    fn has_work(&self) -> bool {
        false
    }

    /// Does a slice of its background work, and stops soon after `until`.
    fn work(&mut self, _: &mut Data<'_>, _until: Instant) {}

    /// Runs `hz` times a second.
    fn cron(&mut self, _: &mut Data<'_>) {}

    /// Follows [`cron`](Self::cron) while the server removes expired keys by itself, as a primary does.
    /// What it removes, it must [record](Effects::record) for the replicas and the AOF.
    fn remove_expired(&mut self, _: &mut Data<'_>, _: &mut Effects) {}

    /// The memory that it holds, in O(1) or nearly. It counts toward `maxmemory`.
    fn heap_bytes(&self) -> usize {
        0
    }

    /// Gives its fields of `INFO modules`.
    fn report(&self, _field: &mut dyn FnMut(&'static str, &dyn Display)) {}

    /// What a snapshot must hold of it, if anything.
    fn definitions(&self) -> Option<Definitions> {
        None
    }

    /// Replaces its definitions with those of a dump. It is given all the auxiliary values of that
    /// dump, of any family and perhaps none, after it has heard that the databases were loaded.
    fn load_definitions(&mut self, _: &mut Data<'_>, _: &[AnyValue]) {}
}

/// The part of a family's state that cannot be derived from the keys, in both forms of a snapshot.
pub struct Definitions {
    /// For an RDB file, before the keys. The family lists their types, which
    /// [are auxiliary](ruddle_datatypes::extension::ExtensionValue::IS_AUXILIARY).
    pub values: Vec<AnyValue>,
    /// For an AOF that has no RDB preamble: the commands that make the same, in database 0.
    pub commands: Vec<Vec<Vec<u8>>>,
}

/// The states of a server's families.
#[derive(Default)]
pub struct States(Vec<(TypeId, Box<dyn FamilyState>)>);

impl States {
    /// The state of the calling command's family. Panics if that family does not declare `T`.
    #[inline]
    pub fn get<T: FamilyState>(&mut self) -> &mut T {
        let found = self.0.iter_mut().find(|(id, _)| *id == TypeId::of::<T>());
        let state = found.and_then(|(_, state)| (&mut **state as &mut dyn Any).downcast_mut());
        state.expect("a family declares the state that its commands use")
    }

    /// All of them.
    pub fn iter(&self) -> impl Iterator<Item = &dyn FamilyState> {
        self.0.iter().map(|(_, state)| &**state)
    }

    /// All of them.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut dyn FamilyState> {
        self.0.iter_mut().map(|(_, state)| &mut **state)
    }

    /// New states for `families`.
    #[must_use]
    pub fn of(families: &[crate::Family]) -> Self {
        let states = families.iter().filter_map(|family| family.new_state).map(|new| new());
        Self(states.map(|state| ((&*state as &dyn Any).type_id(), state)).collect())
    }
}
