/*
 * journal.h: the server's checksummed log of records, in numbered segments that take turns in a
 * few files. Files are written over, which makes a sync cheap.
 *
 * A power cut may take any of what was not synced; replay then stops at the first gap. A gap in
 * what was synced is damage, and is told apart by a mark that is written after each sync.
 */
#pragma once
#include "base/env.h"

#define JOURNAL_FILES 4
#define JOURNAL_HEADER_BYTES 32

struct journal;

/* Makes the files that are missing, and forgets the mark: for use under a new salt. With
 * `must_be_empty` it gives -EEXIST, and touches nothing, if they hold any record. Waits. */
int journal_format(struct env *env, bool must_be_empty);

/* Gives -ENOENT if a file is missing. Waits. */
int journal_find_files(struct env *env);

/* Records written under another salt do not count. A missing file gives -ENOENT. Waits. */
int journal_open(struct env *env, uint64_t salt, struct journal **out);
void journal_close(struct journal *journal);

/* Returns 0, or an error that ends the reading. */
typedef int journal_reader(void *context, struct span record);

/* Reads what is left of the segments before `first`, oldest first. There may be gaps. Waits. */
int journal_recall(struct journal *journal, uint64_t first, journal_reader *read, void *context);

/*
 * Reads the records from segment `first` on, and moves to a segment that was never used. Nothing
 * may be appended until that one is known to be the first of the next replay. Gives -EBADMSG if
 * synced records are missing. Waits.
 */
int journal_replay(struct journal *journal, uint64_t first, journal_reader *read, void *context);

uint64_t journal_segment(const struct journal *journal);
uint64_t journal_segment_bytes(const struct journal *journal);

/* Only gathers the record; journal_flush() writes all that was gathered, and does not wait. */
void journal_append(struct journal *journal, struct span record);
int journal_flush(struct journal *journal);

/* Each waits, and is for one fiber at a time. After an error of any call, nothing counts as
 * written until a later segment is the first. */
int journal_sync(struct journal *journal); /* what was flushed before the call */
int journal_sync_mark(struct journal *journal);

/* Begins the next segment, after a flush. The one before the present must have been released. */
void journal_switch(struct journal *journal);

/* Says that replay will begin at the present segment. */
void journal_release(struct journal *journal);

/* After a release, gives back the room of the other segments. No switch may come meanwhile. Waits.
 */
int journal_trim(struct journal *journal);

/* Reads the records of one segment from its file's bytes, up to the first gap. */
struct segment_extent {
    uint64_t bytes;          /* that the records take */
    uint64_t previous_bytes; /* of the segment before, if there is any record */
};
int journal_parse(struct span file, uint64_t salt, uint64_t segment, journal_reader *read,
                  void *context, struct segment_extent *out);
