/*
 * reserve.h: the ranges of a file that fallocate has set aside. What no extent covers of them
 * counts against quotas and the cluster's space, so a write there adds nothing.
 */
#pragma once
#include "format/content.h"
#include "metaserver/partition/op.h"

/* Each changes the inode, which the caller saves. */
int reserve_add(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to);
int reserve_remove(struct op *op, Pb__Inode *inode, uint64_t from, uint64_t to);
