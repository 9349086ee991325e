# Rscript limma.R LOG2.tsv DESIGN.tsv OUT.tsv: limma's moderated t of b and c against a, without and with batches.
library(limma)
files <- commandArgs(trailingOnly = TRUE)
values <- as.matrix(read.delim(files[1], row.names = 1))
design <- read.delim(files[2], stringsAsFactors = TRUE)
rows <- NULL
for (model in c("condition", "condition + batch")) {
  fit <- eBayes(lmFit(values, model.matrix(as.formula(paste("~", model)), design)))
  for (name in c("b", "c")) {
    column <- paste0("condition", name)
    rows <- rbind(rows, data.frame(
      model = model, contrast = paste(name, "vs a"), protein = rownames(values),
      log2_fold_change = signif(fit$coefficients[, column], 11), p_value = signif(fit$p.value[, column], 11),
      q_value = signif(p.adjust(fit$p.value[, column], "BH"), 11)
    ))
  }
}
write.table(rows, files[3], sep = "\t", quote = FALSE, row.names = FALSE, na = "")
