/*
 * walk.h: visits trees on several threads. A walk has two sides, where things come from and where
 * they go, and may use only the first.
 *
 * It works by descriptors, a few for each thread, so a tree may have any depth. It enters no
 * symbolic link, and a directory that it opens again must still be the same one.
 */
#pragma once
#include "cli/cli.h"
#include "cli/files/inode.h"
#include "cli/output/progress.h"

#define WALK_JOBS 16
#define WALK_JOBS_MAX 128

enum side { FROM, TO, SIDES };

/* A directory that has been entered. */
struct branch {
    struct branch *parent;
    char *names[SIDES];        /* in the parent; NULL for a side that is not used */
    struct stat status[SIDES]; /* when it was entered */
    atomic_bool failed;        /* something below it did */
    void *data;                /* the visitor's */

    size_t depth;
    GPtrArray *entries;
    guint taken;
    _Atomic size_t unfinished, references;
    GList link;
};

/* A name in a branch. At the top it is a path, and the two sides' differ. */
struct spot {
    struct walk *walk;
    struct branch *branch;
    int at[SIDES];
    const char *names[SIDES];
};

struct walk {
    void (*visit)(const struct spot *spot);
    /* For a directory that was entered, once all in it is done. Must free branch->data; `spot` is
     * NULL if the directory cannot be reached any more, which has been reported. */
    void (*leave)(const struct spot *spot, struct branch *branch);
    void *context;
    struct progress *progress;
    unsigned jobs;
    const struct spot *within; /* for messages: the spot of another walk that this one starts at */

    GMutex lock;
    GCond changed;
    GQueue open; /* the branches with entries that nobody has taken, the oldest first */
    GPtrArray *threads;
    unsigned idle;
    bool over;
    int top;
    char *const *tops[SIDES];
};

/* Visits each of the paths, which start at the directory `at`. Both lists end with NULL, and `to`
 * may be NULL. Returns whether all went well. */
bool walk_run(struct walk *walk, int at, char *const *from, char *const *to);

/* Has `entries`, which it takes, visited in the directory at `spot`, and then that left. */
void walk_enter(const struct spot *spot, const struct stat status[SIDES], GPtrArray *entries,
                void *data);

/* Says and counts a failure: "PATH: cannot DOING: ERROR", or with no error "PATH: DOING". */
void walk_fail(const struct spot *spot, enum side side, const char *doing, int error);

/* A branch lasts while it has references, also after the walk. */
struct branch *branch_ref(struct branch *branch);
void branch_unref(struct branch *branch);

/* Opens a branch from the top down. Returns a descriptor, which for the top itself is of `at`. */
int walk_open(const struct walk *walk, const struct branch *branch, enum side side);

// clang-format off
#define JOBS_OPTION(jobs)                                                                          \
    {"jobs", 'j', 0, G_OPTION_ARG_INT, jobs, "How many at a time (default: 16)", "N"}
// clang-format on

/* cli_parse() for entries that have JOBS_OPTION(jobs). It also takes -j8, and checks the number. */
void jobs_parse(const struct command *command, const GOptionEntry *entries, int *argc, char ***argv,
                int *jobs);

/* ---- remover.c ---- */

struct removal {
    bool recursive;
    bool missing_is_fine;
    bool unlock; /* the caller's own directories go even if their modes forbid changes */
    unsigned jobs;
    struct progress *progress;
    const struct spot *within; /* if the paths are in this spot's directory on the side TO */
};

/* `paths` ends with NULL. Says what it cannot remove, goes on, and returns whether all is gone. */
bool remove_trees(const struct removal *removal, char *const *paths);
