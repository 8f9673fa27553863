//! From a script's result to a reply. Tables are read raw, so no script code runs here.

use ruddle_resp::{Protocol, Writer};

use crate::RunError;
use crate::lua::{Index, Lua, Raised, Reference, Type, truncate, until_zero};

/// Marks the table of an error that came from the host.
pub(super) const COUNTED: &str = "ignore_error_stats_update";

/// The fields that make a table something other than an array, in the order they are tried.
#[derive(Clone, Copy)]
pub(super) enum Name {
    Err,
    Ok,
    Double,
    BigNumber,
    Verbatim,
    Map,
    Set,
}

/// Each [`Name`] as a Lua string, so that it is hashed once and not for every table.
pub(crate) struct Names([Reference; 7]);

impl Name {
    pub(super) fn push(self, lua: Lua) {
        let Names(names) = lua.session().names.get_or_init(|| {
            Names(["err", "ok", "double", "big_number", "verbatim_string", "map", "set"].map(
                |name| {
                    lua.push_bytes(name);
                    lua.keep()
                },
            ))
        });
        lua.push_kept(&names[self as usize]);
    }
}

/// The error that a table stands for.
pub(crate) fn error_of_table(lua: Lua, table: Index) -> RunError {
    lua.push_field(table, "err");
    let mut text = lua.copy_text(-1).unwrap_or_else(|| b"ERR unknown error".into());
    while text.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
    let is_from_host = lua.push_field(table, COUNTED) == Type::Boolean && lua.is_true(-1);
    let error = RunError { text, is_from_host };
    lua.pop(2);
    error
}

/// Writes and pops the value on top. If that is an error, or cannot be written, nothing is written and
/// the error is on top. A writer that overflows is left so, for its owner to see.
#[inline]
pub(crate) fn write_result(lua: Lua, reply: &mut Writer) -> Result<(), Raised> {
    let (start, start_bytes) = (reply.mark(), reply.len());
    let mut converter = Converter { lua, reply, start_bytes };
    if lua.type_of(-1) == Type::Table && converter.push_if(Name::Err, Type::String) {
        lua.pop(1);
        return Err(Raised);
    }
    match converter.value() {
        Err(Raised) if reply.overflow().is_none() => {
            reply.rollback(start);
            Err(Raised)
        }
        _ => Ok(()),
    }
}

struct Converter<'a> {
    lua: Lua<'a>,
    reply: &'a mut Writer,
    start_bytes: usize,
}

impl Converter<'_> {
    #[inline]
    fn value(&mut self) -> Result<(), Raised> {
        let lua = self.lua;
        match lua.type_of(-1) {
            Type::Number => self.reply.integer(truncate(lua.number(-1).unwrap_or_default())),
            Type::String => lua.with_bytes(-1, |bytes| self.reply.bulk(bytes)),
            Type::Boolean => match (lua.session().replies.borrow().protocol(), lua.is_true(-1)) {
                (Protocol::Resp3, value) => self.reply.boolean(value),
                (Protocol::Resp2, true) => self.reply.integer(1),
                (Protocol::Resp2, false) => self.reply.null(),
            },
            Type::Table => return self.table(),
            _ => self.reply.null(),
        }
        lua.pop(1);
        Ok(())
    }

    /// A few tables that share their parts can stand for a reply of any size, so it counts as memory.
    fn element(&mut self) -> Result<(), Raised> {
        self.value()?;
        if self.reply.overflow().is_some() {
            return Err(self.lua.memory_error());
        }
        self.lua.check_memory(self.reply.len() - self.start_bytes)
    }

    fn table(&mut self) -> Result<(), Raised> {
        let lua = self.lua;
        if !lua.reserve(5) || !lua.has_native_stack() {
            return Err(lua.bare_error("reached lua stack limit"));
        }
        let table = lua.top();
        if self.push_if(Name::Err, Type::String) {
            self.reply.error(error_of_table(lua, table).text);
        } else if !self.tagged_scalar() {
            self.aggregate()?;
        }
        lua.set_top(table - 1);
        Ok(())
    }

    /// Writes the table on top if it stands for a scalar.
    fn tagged_scalar(&mut self) -> bool {
        let lua = self.lua;
        if self.push_if(Name::Ok, Type::String) {
            lua.with_bytes(-1, |bytes| self.reply.status(until_zero(bytes)));
        } else if self.push_if(Name::Double, Type::Number) {
            self.reply.double(lua.number(-1).unwrap_or_default());
        } else if self.push_if(Name::BigNumber, Type::String) {
            let on_one_line = |&byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
            let digits: Vec<u8> =
                lua.with_bytes(-1, |bytes| bytes.iter().map(on_one_line).collect());
            self.reply.big_number(digits);
        } else {
            return self.push_if(Name::Verbatim, Type::Table) && self.verbatim();
        }
        true
    }

    fn aggregate(&mut self) -> Result<(), Raised> {
        let lua = self.lua;
        if self.push_if(Name::Map, Type::Table) {
            // A weak table can lose entries meanwhile, so they are counted as they are written.
            let (header, mut count) = (self.reply.defer(), 0);
            lua.push_nil();
            while lua.next(-2) {
                lua.push_copy(-2);
                self.element()?;
                self.element()?;
                count += 1;
            }
            self.reply.finish_map(header, count);
        } else if self.push_if(Name::Set, Type::Table) {
            let (header, mut count) = (self.reply.defer(), 0);
            lua.push_nil();
            while lua.next(-2) {
                lua.pop(1);
                lua.push_copy(-1);
                self.element()?;
                count += 1;
            }
            self.reply.finish_set(header, count);
        } else {
            let count = count_items(lua);
            self.reply.array(count as usize);
            for position in 1..=count {
                lua.push_item(-1, position);
                self.element()?;
            }
        }
        Ok(())
    }

    /// Pushes a field of the table on top if it has the given type.
    fn push_if(&self, name: Name, expected: Type) -> bool {
        name.push(self.lua);
        self.lua.raw_get(-2);
        let found = self.lua.type_of(-1) == expected;
        if !found {
            self.lua.pop(1);
        }
        found
    }

    /// Pops the table on top, and writes it if it has a `format` and a `string`.
    fn verbatim(&mut self) -> bool {
        let lua = self.lua;
        let types = [lua.push_field(-1, "format"), lua.push_field(-2, "string")];
        let is_complete = types == [Type::String; 2];
        if is_complete {
            lua.read(|stack| {
                let given = until_zero(stack.bytes(-2).unwrap_or_default());
                let format = [0, 1, 2].map(|at| given.get(at).copied().unwrap_or(b' '));
                self.reply.verbatim_as(format, stack.bytes(-1).unwrap_or_default());
            });
        }
        lua.pop(3);
        is_complete
    }
}

/// An array ends at its first nil.
fn count_items(lua: Lua) -> i32 {
    let mut count = 0;
    loop {
        lua.push_item(-1, count + 1);
        let is_end = lua.type_of(-1) == Type::Nil;
        lua.pop(1);
        if is_end {
            return count;
        }
        count += 1;
    }
}
