//! Where our build of Lua has code of its own.

use ruddle_scripting::Scripts;

use super::{assert_fails, run};

#[track_caller]
fn assert_holds(source: &str) {
    assert_eq!(run(&mut Scripts::new(), &format!("{source} return 1")), ":1");
}

/// If the keys had one hash, a table's order would follow from their arrival alone.
#[test]
fn every_byte_of_a_string_counts_in_its_hash() {
    assert_holds(
        "local function order(len, at, first)
            local keys, arrivals = {}, {}
            for i = 1, 40 do
                keys[('x'):rep(at) .. string.char(first + i) .. ('x'):rep(len - at - 1)] = i
            end
            for _, i in pairs(keys) do arrivals[#arrivals + 1] = i end
            return table.concat(arrivals, ' ')
        end
        for _, len in ipairs{40, 128, 129, 300} do for at = 0, len - 1 do
            local usual = order(len, at, 0)
            assert(usual ~= order(len, at, 77) or usual ~= order(len, at, 190), len .. ' ' .. at)
        end end",
    );
}

#[test]
fn numbers_are_written_read_and_rounded_as_by_the_c_library() {
    assert_holds(
        "local numbers = {0, 0.5, 1.5, 2^52 - 0.5, 2^52, 2^53, 2^63, 1e300, 1/0}
        for power = 0, 16 do for near = -1, 1 do numbers[#numbers + 1] = 10^power + near end end
        for _, size in ipairs(numbers) do for _, n in ipairs{size, -size} do
            assert(n .. '' == string.format('%.14g', n), n)
            local whole = string.format('%.0f', n)
            assert(size == 1/0 or tonumber(whole) == tonumber(whole .. '.0'), whole)
            assert(tostring(math.floor(n)) == tostring(-math.ceil(-n)), n)
            assert(math.floor(n) == -math.ceil(-n), n)
        end end
        assert(tonumber('0x10') == 16 and tonumber('12 ') == 12 and tonumber('007') == 7)
        assert(tonumber('') == nil and tonumber('1a') == nil and -7 % 3 == 2 and 7 % -3 == -2)",
    );
}

#[test]
fn quick_lookups_heed_metatables_and_odd_keys() {
    assert_holds(
        "local writes = 0
        local t = setmetatable({1, 2, 3, gone = 1}, {
            __index = setmetatable({near = 'parent'}, {__index = function(_, key) return key end}),
            __newindex = function() writes = writes + 1 end,
        })
        t[2], t.gone = nil, nil
        assert(t[1] == 1 and t[2] == 2 and t[1.5] == 1.5 and t[0] == 0 and t[2^32 + 1] == 2^32 + 1)
        assert(t.near == 'parent' and t.far == 'far' and t.gone == 'gone')
        t[1], t[2], t.gone, t.near = 5, 5, 5, 5
        assert(writes == 3 and t[1] == 5 and rawget(t, 2) == nil)
        assert(({1})[0/0] == nil and ({}).none == nil and ('x').none == nil and ('x'):upper() == 'X')

        local seen = ''
        for i, v in ipairs{'a', 'b', nil, 'd'} do seen = seen .. i .. v i = 7 end
        for i, v, none in ipairs{[1] = 'e'} do seen = seen .. i .. v .. tostring(none) end
        for i, v in ipairs{}, {'f', 'g'}, 0.5 do seen = seen .. i .. v end
        assert(seen == '1a2b1enil1f2g', seen)

        local mixed = {1, 2, nil, 4, a = 5, b = 6, c = 7, d = 8, [0.5] = 9, [true] = 10}
        local expected = next(mixed)
        for key, value in pairs(mixed) do
            assert(key == expected and value == mixed[key])
            expected = next(mixed, key)
            if value % 2 == 0 then mixed[key] = nil end
        end
        assert(expected == nil and mixed.a == 5 and mixed.b == nil and mixed[true] == nil)

        local nan, ordered = 0/0, {__lt = function() return true end, __eq = function() return true end}
        local a, b = setmetatable({}, ordered), setmetatable({}, ordered)
        assert(nan ~= nan and not (nan < 1) and not (nan >= 1) and 1 ~= '1' and 'a' < 'b')
        assert(a == b and a < b and 1 <= 1 and not (1 < 1))",
    );
    let scripts = &mut Scripts::new();
    assert_fails(scripts, "math.floor = 1", "readonly table");
    assert_fails(scripts, "local t = {} return t.a.b", "attempt to index field 'a'");
    assert_fails(scripts, "return 1 < 'a'", "attempt to compare number with string");
}
