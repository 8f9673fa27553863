/* The lookups in tables that need no call, no allocation and no error. Each returns NULL for the rest. */

/* The place of a number in the array part. */
ALWAYS_INLINE TValue *array_place(Table *table, lua_Number key) {
  int position;
  lua_number2int(position, key);
  if ((unsigned int)position - 1 >= (unsigned int)table->sizearray || position != key) return NULL;
  return &table->array[position - 1];
}

/* The value under a string, unless it is nil. */
ALWAYS_INLINE TValue *field_place(Table *table, const TString *key) {
  Node *node = hashstr(table, key);
  do {
    if (ttisstring(gkey(node)) && rawtsvalue(gkey(node)) == key) {
      return ttisnil(gval(node)) ? NULL : gval(node);
    }
  } while ((node = gnext(node)) != NULL);
  return NULL;
}

/* The place that both reading and writing `table[key]` come to, whatever the metatable says. */
ALWAYS_INLINE TValue *own_place(Table *table, const TValue *key) {
  if (ttisstring(key)) return field_place(table, rawtsvalue(key));
  if (!ttisnumber(key)) return NULL;
  TValue *place = array_place(table, nvalue(key));
  return place != NULL && (!ttisnil(place) || table->metatable == NULL) ? place : NULL;
}

/* A field of the table that is the metatable's `__index`. Every global, every function of a library and
 * every method of a string is found so. */
ALWAYS_INLINE const TValue *inherited_field(lua_State *L, Table *metatable, const TString *key) {
  const TValue *parent = metatable == NULL ? NULL : field_place(metatable, G(L)->tmname[TM_INDEX]);
  return parent != NULL && ttistable(parent) ? field_place(hvalue(parent), key) : NULL;
}

ALWAYS_INLINE const TValue *read_field(lua_State *L, Table *table, const TString *key) {
  const TValue *value = field_place(table, key);
  if (value != NULL) return value;
  return table->metatable == NULL ? luaO_nilobject : inherited_field(L, table->metatable, key);
}

/* The value of `object[key]`. */
ALWAYS_INLINE const TValue *read_index(lua_State *L, const TValue *object, const TValue *key) {
  if (ttistable(object)) {
    Table *table = hvalue(object);
    return ttisstring(key) ? read_field(L, table, rawtsvalue(key)) : own_place(table, key);
  }
  if (!ttisstring(object) || !ttisstring(key)) return NULL;
  return inherited_field(L, G(L)->mt[LUA_TSTRING], rawtsvalue(key));
}

/* Whether a value is `next`, which the sandbox wraps in a guard that acts only on tables with metatables. */
ALWAYS_INLINE int is_guarded_next(const TValue *value) {
  if (!iscfunction(value) || clvalue(value)->c.nupvalues != 1) return 0;
  const TValue *guarded = &clvalue(value)->c.upvalue[0];
  return iscfunction(guarded) && clvalue(guarded)->c.f == luaB_next;
}

/* The first node with a value that comes after that of `key`. A node starts with its value. */
ALWAYS_INLINE Node *node_after(Table *table, const TString *key) {
  Node *node = (Node *)field_place(table, key), *end = gnode(table, sizenode(table));
  if (node == NULL) return NULL;
  while (++node < end) {
    if (!ttisnil(gval(node))) return node;
  }
  return NULL;
}
