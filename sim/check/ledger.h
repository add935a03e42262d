/*
 * ledger.h: every write to one file, to judge what a read of it returned. A byte may come from any
 * write that had begun by the end of the read, unless a later write of that byte was acknowledged
 * before the read began. Moments are ticks of one counter.
 */
#pragma once
#include "base/span.h"
#include "base/units.h"

struct ledger_entry {
    uint64_t offset, size;                /* a truncation reaches from the new size to the end */
    uint32_t serial;                      /* picks the bytes; 0 for a truncation */
    uint64_t began, acknowledged, synced; /* NEVER until then */
};

struct ledger;

/* Starts from a file that holds `content`, on disk. */
struct ledger *ledger_create(struct span content);
void ledger_destroy(struct ledger *ledger);

/* The entries last as long as the ledger. The caller fills in what becomes of them. */
struct ledger_entry *ledger_write(struct ledger *ledger, uint64_t offset, uint64_t size,
                                  uint64_t began);
struct ledger_entry *ledger_truncate(struct ledger *ledger, uint64_t size, uint64_t began);

/* An fsync covers all that was acknowledged before it began, through any handle. */
void ledger_sync(struct ledger *ledger, uint64_t began, uint64_t ended);

/* The bytes, never 0, that the write with this serial puts from `offset` on. */
GBytes *pattern_bytes(uint32_t serial, uint64_t offset, size_t size);

struct ledger_read {
    struct span content; /* the whole file */
    uint64_t began;
    bool after_power_cut; /* then only what was synced is sure to be there */
};

/* Call as soon as the read has ended. Returns NULL, or what is wrong, to be freed. */
char *ledger_check(const struct ledger *ledger, const struct ledger_read *read);
