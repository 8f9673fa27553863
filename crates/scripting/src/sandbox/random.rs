//! `math.random` on POSIX's 48-bit generator, so that a seed gives Redis's numbers on any platform.

use std::cell::Cell;

use crate::lua::{Lua, Returns};

pub(crate) struct Random {
    state: Cell<u64>,
    /// Where the shared sequence stood when the running script chose a seed of its own.
    before_seed: Cell<Option<u64>>,
}

impl Default for Random {
    fn default() -> Self {
        Self { state: Cell::new(0x1234_ABCD_330E), before_seed: Cell::new(None) }
    }
}

impl Random {
    /// A number in `[0, 1)`.
    fn fraction(&self) -> f64 {
        const MAX: u64 = i32::MAX as u64;
        let state = self.state.get().wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) % (1 << 48);
        self.state.set(state);
        ((state >> 17) % MAX) as f64 / MAX as f64
    }

    fn seed(&self, seed: u32) {
        let shared = self.state.replace(u64::from(seed) << 16 | 0x330E);
        self.before_seed.set(self.before_seed.get().or(Some(shared)));
    }

    pub(super) fn forget_seed(&self) {
        if let Some(shared) = self.before_seed.take() {
            self.state.set(shared);
        }
    }
}

/// Adjusts the math library on top.
pub(super) fn install(lua: Lua) {
    lua.define("random", random);
    lua.define("randomseed", |lua| {
        lua.session().random.seed(lua.int_argument(1)?.cast_unsigned());
        lua.session().changed_settings.set(true);
        Ok(0)
    });
}

fn random(lua: Lua) -> Returns {
    let fraction = lua.session().random.fraction();
    let (low, high) = match lua.top() {
        0 => {
            lua.push_number(fraction);
            return Ok(1);
        }
        1 => (1, lua.int_argument(1)?),
        2 => (lua.int_argument(1)?, lua.int_argument(2)?),
        _ => return Err(lua.error("wrong number of arguments")),
    };
    lua.require(low <= high, lua.top(), "interval is empty")?;
    let width = high.wrapping_sub(low).wrapping_add(1);
    lua.push_number((fraction * f64::from(width)).floor() + f64::from(low));
    Ok(1)
}
