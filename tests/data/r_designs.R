# Makes r_designs.csv and r_designs.json, a split-plot experiment. Run it in this folder.
set.seed(2026)
d <- expand.grid(time = paste0("t", 1:4), subject = paste0("s", 1:24))
d$arm <- factor(c("a", "b", "c")[(as.integer(d$subject) - 1) %% 3 + 1])
d$y <- round(rnorm(96) + rnorm(24)[d$subject] + 0.5 * as.integer(d$arm) +
             0.15 * as.integer(d$time) + 0.8 * (d$arm == "c" & d$time == "t4"), 3)
write.csv(d, "r_designs.csv", row.names = FALSE, quote = FALSE)
fit <- summary(aov(y ~ arm * time + Error(subject), d))
rows <- rbind(fit[[1]][[1]][1, ], fit[[2]][[1]][1:2, ])
writeLines(paste0("{", paste(sprintf('"%s": {"sum": %.15g, "p": %.15g}', trimws(rownames(rows)),
                                     rows$`Sum Sq`, rows$`Pr(>F)`), collapse = ", "), "}"),
           "r_designs.json")
