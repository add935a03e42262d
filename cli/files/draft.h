/*
 * draft.h: a file under a hidden name beside its own, which it takes only once it is whole.
 *
 * A *lasting* draft has a name that follows from the file's, so that a later run finds it, and a
 * lock keeps two runs from writing it at once. Any other has a name of its own.
 */
#pragma once
#include "cli/files/inode.h"

struct draft {
    int at;
    char *name; /* NULL once it is in place */
    int fd;     /* or negative */
    struct stat status;
    bool lasting;
};

/* Removes the draft too, unless it is in place, or lasting. */
void draft_clear(struct draft *draft);
typedef struct draft file_draft;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(file_draft, draft_clear)

/* Only chooses the name, for a file that is to be `name` in the directory `at`. */
struct draft draft_plan(int at, const char *name, bool lasting);

/* Makes it a regular file, open to read and write. A lasting one may have bytes already. */
int draft_open(struct draft *draft);

/* Has the filesystem take the bytes, and then renames it. */
int draft_finish(struct draft *draft, const char *name);

bool is_draft_name(const char *name);

/* The path of a hidden name in the directory of `path`, made from a number. */
char *hidden_sibling(const char *path, const char *prefix, uint64_t number);
