/*
 * content.h: a file's bytes, both as a program sees them and as they are on the disk, with the
 * changes that lie between.
 */
#pragma once
#include "base/span.h"
#include "sim/env/rng.h"

struct file_content;

/* *used_bytes follows the room that it takes, and must outlive it. */
struct file_content *file_content_create(uint64_t *used_bytes);
void file_content_destroy(struct file_content *content);

uint64_t file_content_size(const struct file_content *content);
size_t file_content_read(const struct file_content *content, uint64_t offset, void *to,
                         size_t size);

/* The new room that a write there would take. */
uint64_t file_content_growth(const struct file_content *content, uint64_t offset, uint64_t size);

void file_content_write(struct file_content *content, uint64_t offset, struct span data);
void file_content_truncate(struct file_content *content, uint64_t size);
void file_content_punch(struct file_content *content, uint64_t offset, uint64_t size);
void file_content_flip_bit(struct file_content *content, uint64_t offset);

/* A sync covers the changes before its mark. If it fails, those never reach the disk. */
uint64_t file_content_mark(const struct file_content *content);
void file_content_sync(struct file_content *content, uint64_t mark, bool succeeded);

/* Keeps none of the unsynced changes, the first few, or some of their sectors. None without `rng`.
 */
void file_content_cut_power(struct file_content *content, struct rng *rng);
