/*
 * tables.h: reads LevelDB's files by itself, since LevelDB neither says which keys a bad block
 * held, nor offers a way to be rid of one. All of it is pure, and takes any bytes.
 */
#pragma once
#include "base/span.h"

/* A table in use. Its keys lie within from <= key < to. */
struct table {
    uint64_t number, bytes;
    GBytes *from, *to;
};

/* Gives an array of struct table, from the text of the property "leveldb.sstables". */
GArray *tables_list(const char *text);

/* Damage, and the keys that it may have held: none, if `from` and `to` are equal. */
struct flaw {
    uint64_t table;
    uint64_t offset, bytes;
    bool whole; /* the table's index is lost, so this is all of the file */
    GBytes *from, *to;
};

GArray *flaws_new(void);

/* Checks every block of the table's file, and appends its struct flaw. */
void table_check(const struct table *table, struct span file, GArray *flaws);

/* What to write over the flaw, so that LevelDB finds sound blocks with no keys there. */
GBytes *flaw_patch(const struct flaw *flaw);

/* Visits a log's records up to the first that is torn or damaged, or that the visitor turns down.
 * Returns the bytes that those before it take. */
typedef bool log_visitor(void *context, struct span record);
size_t log_read(struct span file, log_visitor *visit, void *context);
