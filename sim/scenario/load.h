/*
 * load.h: a scenario's steady stream of calls, and what became of them. It needs only a client, so
 * it runs on real processes just as on simulated ones.
 */
#pragma once
#include "client/client.h"
#include "sim/scenario/script.h"

struct second {
    uint64_t succeeded, failed; /* the calls that ended in it */
    uint64_t longest_ns;        /* of the calls that began in it */
};

typedef struct tally {
    GArray *seconds; /* of struct second */
    uint64_t succeeded, failed;
    uint64_t unfinished; /* still waiting at the end */
    uint64_t skipped;    /* not made, because too many of that client's calls were waiting */
    uint64_t longest_ns;
    int first_error;

    /* Only for a simulated cluster. */
    uint64_t messages;
    GArray *received; /* a uint64_t for each metaserver that is no witness: the messages it got */
} load_tally;

struct tally *tally_create(const struct script *script);
void tally_destroy(struct tally *tally);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(load_tally, tally_destroy)

struct load {
    const struct script *script;
    struct tally *tally;
    uint64_t *directories; /* their numbers, once prepared; the caller frees it */
    uint64_t files_named;
};

/* Both take a struct load, and wait. Prepare through one client, then run on each. */
int load_prepare(struct client *client, void *argument);
int load_run(struct client *client, void *argument);
