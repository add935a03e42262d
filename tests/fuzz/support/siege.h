/* siege.h: a small simulated cluster with a few files, whose real handlers get invented requests.
 */
#pragma once
#include "sim/cluster/verbs.h"
#include "tests/fuzz/support/invent.h"

#define SIEGE_SECRET "for root's eyes only"

struct siege {
    struct sim *sim;
    struct sim_node *owner; /* the mount that made the files */
    struct inventor inventor;
    uint64_t sequence;
};

/* Makes /in, /in/small, /in/large, /in/dir and /out/secret, which holds SIEGE_SECRET. */
void siege_begin(struct siege *siege, struct span input);

/* Starts another client, with any role. `key` is the id of a named key, or 0. */
struct sim_node *siege_add_caller(struct siege *siege, enum role role, uint64_t key);

/* Uses up the input on requests from `caller`, to whichever methods `target` has. */
void siege_run(struct siege *siege, struct sim_node *caller, struct sim_node *target);

void siege_end(struct siege *siege);

int LLVMFuzzerInitialize(int *argc, char ***argv); /* for libFuzzer */
