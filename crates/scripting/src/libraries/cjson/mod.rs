//! `cjson`, and its settings.
//!
//! Each instance keeps its settings in a table that is the upvalue of its functions. The table is
//! empty until a script changes something, so the usual call reads one item.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use crate::lua::{Index, Lua, REGISTRY, Raised, Returns, Type, upvalue};

/// The registry's name for the settings of the instance that all scripts share.
const SHARED_SETTINGS: &str = "cjson settings";

#[derive(Clone, Copy)]
enum Setting {
    SparseAsObject,
    SparseRatio,
    SparseSafeLength,
    EncodeMaxDepth,
    DecodeMaxDepth,
    Precision,
    /// Kept and reported only: it chooses a memory strategy that has no counterpart here.
    KeepBuffer,
    /// An index into [`SWITCH_WORDS`].
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
}

const SWITCH_WORDS: [&str; 3] = ["off", "on", "null"];
const OFF: i32 = 0;
const ON: i32 = 1;

#[derive(Clone, Copy)]
struct Settings([i32; 9]);

impl Settings {
    const DEFAULT: Self = Self([OFF, 2, 10, 1000, 1000, 14, ON, OFF, ON]);

    fn load(lua: Lua) -> Self {
        let mut settings = Self::DEFAULT;
        for (value, position) in settings.0.iter_mut().zip(1..) {
            lua.push_item(upvalue(1), position);
            let stored = lua.number(-1);
            lua.pop(1);
            let Some(stored) = stored else { break };
            *value = stored as i32;
        }
        settings
    }

    fn get(&self, setting: Setting) -> i32 {
        self.0[setting as usize]
    }

    fn change(lua: Lua, setting: Setting, value: i32) {
        let mut settings = Self::load(lua);
        settings.0[setting as usize] = value;
        for (value, position) in settings.0.into_iter().zip(1..) {
            lua.push_number(value);
            lua.set_item(upvalue(1), position);
        }
        lua.session().changed_settings.set(true);
    }
}

pub(super) fn push_library(lua: Lua) {
    lua.push_table(0, 0);
    lua.push_copy(-1);
    lua.set_field(REGISTRY, SHARED_SETTINGS);
    into_instance(lua);
}

pub(crate) fn reset_settings(lua: Lua) {
    lua.push_field(REGISTRY, SHARED_SETTINGS);
    lua.push_nil();
    lua.set_item(-2, 1);
    lua.pop(1);
}

/// Replaces the table of settings on top with an instance that uses it.
fn into_instance(lua: Lua) {
    fn method(lua: Lua, name: &str, function: impl Fn(Lua) -> Returns + Copy) {
        lua.push_copy(-2);
        lua.push_closure(function, 1);
        lua.set_field(-2, name);
    }
    lua.push_table(0, 13);
    method(lua, "encode", encode::encode);
    method(lua, "decode", decode::decode);
    method(lua, "encode_sparse_array", |lua| {
        take_arguments(lua, 3)?;
        switch(lua, 1, Setting::SparseAsObject, 2)?;
        integer(lua, 2, Setting::SparseRatio, 0..=i32::MAX)?;
        integer(lua, 3, Setting::SparseSafeLength, 0..=i32::MAX)?;
        Ok(3)
    });
    method(lua, "encode_max_depth", |lua| lone_integer(lua, Setting::EncodeMaxDepth, i32::MAX));
    method(lua, "decode_max_depth", |lua| lone_integer(lua, Setting::DecodeMaxDepth, i32::MAX));
    method(lua, "encode_number_precision", |lua| lone_integer(lua, Setting::Precision, 14));
    method(lua, "encode_keep_buffer", |lua| lone_switch(lua, Setting::KeepBuffer, 2));
    method(lua, "encode_invalid_numbers", |lua| lone_switch(lua, Setting::EncodeInvalidNumbers, 3));
    method(lua, "decode_invalid_numbers", |lua| lone_switch(lua, Setting::DecodeInvalidNumbers, 2));
    lua.define("new", |lua| {
        lua.push_table(0, 0);
        into_instance(lua);
        Ok(1)
    });
    lua.push_null();
    lua.set_field(-2, "null");
    for (name, value) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        lua.push_bytes(value);
        lua.set_field(-2, name);
    }
    lua.replace(-2);
}

fn take_arguments(lua: Lua, count: Index) -> Result<(), Raised> {
    lua.require(lua.top() <= count, count + 1, "found too many arguments")?;
    lua.set_top(count);
    Ok(())
}

fn lone_integer(lua: Lua, setting: Setting, max: i32) -> Returns {
    take_arguments(lua, 1)?;
    integer(lua, 1, setting, 1..=max)
}

fn lone_switch(lua: Lua, setting: Setting, word_count: usize) -> Returns {
    take_arguments(lua, 1)?;
    switch(lua, 1, setting, word_count)
}

/// Changes a setting if the argument is given, and pushes its value.
fn integer(lua: Lua, position: Index, setting: Setting, range: RangeInclusive<i32>) -> Returns {
    if !lua.is_omitted(position) {
        let value = lua.int_argument(position)?;
        if !range.contains(&value) {
            let (min, max) = range.into_inner();
            return Err(
                lua.argument_error(1, format_args!("expected integer between {min} and {max}"))
            );
        }
        Settings::change(lua, setting, value);
    }
    lua.push_number(Settings::load(lua).get(setting));
    Ok(1)
}

/// Like [`integer`], for a boolean or one of the first `word_count` of [`SWITCH_WORDS`].
fn switch(lua: Lua, position: Index, setting: Setting, word_count: usize) -> Returns {
    if lua.type_of(position) == Type::Boolean {
        Settings::change(lua, setting, lua.is_true(position).into());
    } else if !lua.is_omitted(position) {
        let word = String::from_utf8_lossy(lua.text_argument(position)?);
        let Some(value) = SWITCH_WORDS[..word_count].iter().position(|known| *known == word) else {
            return Err(lua.argument_error(position, format!("invalid option '{word}'")));
        };
        Settings::change(lua, setting, value as i32);
    }
    match Settings::load(lua).get(setting) {
        value @ (OFF | ON) => lua.push_boolean(value == ON),
        value => lua.push_bytes(SWITCH_WORDS[value as usize]),
    }
    Ok(1)
}
