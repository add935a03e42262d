/*
 * spare.h: room that a daemon sets aside in a file of its data folder, and gives up bit by bit
 * when something else has filled the disk. So it can still start, and delete. For any thread.
 */
#pragma once
#include "host/loop/workers.h"

struct spare;

/* It will hold `base_bytes` more than the store takes, up to `most_bytes`. */
struct spare *spare_create(const char *folder, uint64_t base_bytes, uint64_t most_bytes);
void spare_destroy(struct spare *spare); /* takes back all that it can, for the next start */

void spare_follow_store(struct spare *spare, uint64_t store_bytes);

/* What it holds on that device. */
uint64_t spare_bytes_on(struct spare *spare, uint64_t device);

/* Gives up what the disk lacks of so many free bytes. Returns whether it has them now. Blocks. */
bool spare_make_room(struct spare *spare, uint64_t bytes);

/* Takes what it should hold, if the disk can afford that. The first blocks; the second does not. */
void spare_fill(struct spare *spare);
void spare_fill_soon(struct spare *spare, struct workers *workers);
