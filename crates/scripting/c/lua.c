/* Lua as one translation unit, so that the compiler can inline across its files. The libraries for
 * files, packages and debugging are left out. `build.rs` says where the sources come from. */

#define luaall_c
#define LUA_CORE
#define lobject_c /* luaconf.h shows some settings only to the files that use them. */
#define lvm_c
#define ldo_c
#define lbaselib_c
#define loslib_c

#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "lua.h"

#include "primitives.h"

#include "ldo.h"

#define ALWAYS_INLINE static inline __attribute__((always_inline))

/* A call and its return are most of what a small function costs. */
ALWAYS_INLINE int luaD_precall(lua_State *L, StkId func, int nresults);
ALWAYS_INLINE int luaD_poscall(lua_State *L, StkId firstResult);

#include "lapi.c"
#include "lcode.c"
#include "ldebug.c"
#include "ldo.c"
#include "ldump.c"
#include "lfunc.c"
#include "lgc.c"
#include "llex.c"
#include "lmem.c"
#include "lobject.c"
#include "lopcodes.c"
#include "lparser.c"
#include "lstate.c"
#include "lstring.c"
#include "ltable.c"
#include "ltm.c"
#include "lundump.c"
#include "lzio.c"

#include "lauxlib.c"
#include "lbaselib.c"
#include "lmathlib.c"
#include "loslib.c"
#include "lstrlib.c"
#include "ltablib.c"

#include "lookups.h"
#include "lvm.c"
