/*
 * step.h: the few changes of which every change of names is made, within one partition or across
 * several. The same code checks a step, applies it, and redoes it after a power cut.
 */
#pragma once
#include <errno.h>

#include "format/namespace.h"
#include "metaserver/partition/op.h"

/* -EINVAL or -ENAMETOOLONG for what cannot be an entry's name. */
int name_check(struct span name);

/* Gives an inode number of 0 if there is no such name. */
int entry_load(struct op *op, uint64_t directory, struct span name, Pb__Entry *out);

/* The inode that the step reads or changes, and so locks; 0 if the step is malformed. */
uint64_t step_ino(const Pb__Step *step);

/* Stages the steps in order, or returns why one cannot be taken. */
int steps_apply(struct op *op, Pb__Step *const *steps, size_t count);

/* After steps_apply(): the inodes that they changed, each once, in an array of the op's. */
int steps_changed_inodes(struct op *op, Pb__Step *const *steps, size_t count, Pb__Inode ***out,
                         size_t *out_count);
