/* member_file.h: the file that holds a metaserver's identity, its last map and its Raft state. */
#pragma once
#include "base/env.h"
#include "format/membership.pb-c.h"
#include "format/message.h"

/* Returns the record, or NULL with *error and *why set. The caller frees either. */
Pb__MemberRecord *member_file_decode(struct span file, int *error, char **why);
GBytes *member_file_encode(const Pb__MemberRecord *record);

/* Reads the record, or makes up one with a new id for an empty folder. Changes nothing on disk.
 * Logs the reason for an error. Waits. */
int member_file_open(struct env *env, uint64_t cluster_id, Pb__MemberRecord **out);

int member_file_save(struct env *env,
                     const Pb__MemberRecord *record); /* waits until it is on disk */

/* Counts a start, and gives it an incarnation. */
void record_begin_run(Pb__MemberRecord *record, uint64_t incarnation);
uint64_t record_incarnation(const Pb__MemberRecord *record);

/* Does the map's entry show a run that this folder never saw? */
bool record_missed_run(const Pb__MemberRecord *record, const Pb__Metaserver *entry);
