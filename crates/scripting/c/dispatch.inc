/* The head of the loop in `luaV_execute`.
 *
 * Each instruction ends in a jump of its own to the next one's label, which a processor predicts better
 * than the one jump of a `switch`. Lua's own code for an instruction has the label `stock_NAME`. Those
 * that would call a function even in their usual case have a `quick_NAME` here, which takes that case
 * and leaves the others, untouched, to Lua.
 *
 * The count hook runs exactly when it does in stock Lua. There is no line hook. */

#define STOCK(name) [OP_##name] = &&stock_##name
#define QUICK(name) [OP_##name] = &&quick_##name
static const void *const labels[NUM_OPCODES] = {
  STOCK(MOVE), STOCK(LOADK), STOCK(LOADBOOL), STOCK(LOADNIL), STOCK(GETUPVAL), QUICK(GETGLOBAL),
  QUICK(GETTABLE), STOCK(SETGLOBAL), STOCK(SETUPVAL), QUICK(SETTABLE), STOCK(NEWTABLE), QUICK(SELF),
  STOCK(ADD), STOCK(SUB), STOCK(MUL), STOCK(DIV), STOCK(MOD), STOCK(POW), STOCK(UNM), STOCK(NOT),
  STOCK(LEN), STOCK(CONCAT), STOCK(JMP), QUICK(EQ), QUICK(LT), QUICK(LE), STOCK(TEST), STOCK(TESTSET),
  STOCK(CALL), STOCK(TAILCALL), STOCK(RETURN), STOCK(FORLOOP), STOCK(FORPREP), QUICK(TFORLOOP),
  STOCK(SETLIST), STOCK(CLOSE), STOCK(CLOSURE), STOCK(VARARG),
};

#define RUN { ra = RA(i); goto *labels[GET_OPCODE(i)]; }
#define NEXT do { i = *pc++; if (__builtin_expect(--L->hookcount == 0, 0)) goto hook; RUN } while (0)

/* A test is followed by the jump that it takes or skips. */
#define NEXT_AFTER_TEST(jumps) do { if (jumps) { pc += GETARG_sBx(*pc) + 1; NEXT; } pc++; NEXT; } while (0)

Instruction i;
StkId ra;
NEXT;

hook:
  /* Our hook never yields. */
  traceexec(L, pc);
  base = L->base;
  RUN

quick_GETGLOBAL: {
  const TValue *value = read_field(L, cl->env, rawtsvalue(KBx(i)));
  if (value == NULL) goto stock_GETGLOBAL;
  setobj2s(L, ra, value);
  NEXT;
}

quick_GETTABLE: {
  const TValue *value = read_index(L, RB(i), RKC(i));
  if (value == NULL) goto stock_GETTABLE;
  setobj2s(L, ra, value);
  NEXT;
}

quick_SELF: {
  const TValue *value = read_index(L, RB(i), RKC(i));
  if (value == NULL) goto stock_SELF;
  setobjs2s(L, ra + 1, RB(i));
  setobj2s(L, ra, value);
  NEXT;
}

/* It adds no field, so the table's record of absent metamethods stays true. */
quick_SETTABLE: {
  TValue *place = ttistable(ra) ? own_place(hvalue(ra), RKB(i)) : NULL;
  if (place == NULL) goto stock_SETTABLE;
  const TValue *value = RKC(i);
  setobj2t(L, place, value);
  luaC_barriert(L, hvalue(ra), value);
  NEXT;
}

quick_EQ: {
  const TValue *left = RKB(i), *right = RKC(i);
  if (ttype(left) != ttype(right)) NEXT_AFTER_TEST(!GETARG_A(i));
  if (ttisnumber(left)) NEXT_AFTER_TEST((nvalue(left) == nvalue(right)) == GETARG_A(i));
  if (ttisstring(left)) NEXT_AFTER_TEST((gcvalue(left) == gcvalue(right)) == GETARG_A(i));
  goto stock_EQ;
}

quick_LT: {
  const TValue *left = RKB(i), *right = RKC(i);
  if (!ttisnumber(left) || !ttisnumber(right)) goto stock_LT;
  NEXT_AFTER_TEST((nvalue(left) < nvalue(right)) == GETARG_A(i));
}

quick_LE: {
  const TValue *left = RKB(i), *right = RKC(i);
  if (!ttisnumber(left) || !ttisnumber(right)) goto stock_LE;
  NEXT_AFTER_TEST((nvalue(left) <= nvalue(right)) == GETARG_A(i));
}

/* A step with two variables: of `pairs` from a string key, or of either kind within the array part. */
quick_TFORLOOP: {
  if (!ttistable(ra + 1) || GETARG_C(i) != 2) goto stock_TFORLOOP;
  Table *table = hvalue(ra + 1);
  int is_pairs = table->metatable == NULL && is_guarded_next(ra);
  const TValue *value;
  if (is_pairs && ttisstring(ra + 2)) {
    Node *node = node_after(table, rawtsvalue(ra + 2));
    if (node == NULL) goto stock_TFORLOOP;
    setobj2s(L, ra + 2, key2tval(node));
    value = gval(node);
  } else if (ttisnumber(ra + 2) && (is_pairs || (iscfunction(ra) && clvalue(ra)->c.f == ipairsaux))) {
    const TValue *last = array_place(table, nvalue(ra + 2));
    if (last == NULL) goto stock_TFORLOOP;
    value = last + 1;
    if (value == table->array + table->sizearray || ttisnil(value)) goto stock_TFORLOOP;
    setnvalue(ra + 2, nvalue(ra + 2) + 1);
  } else {
    goto stock_TFORLOOP;
  }
  setobjs2s(L, ra + 3, ra + 2);
  setobj2s(L, ra + 4, value);
  NEXT_AFTER_TEST(1);
}
