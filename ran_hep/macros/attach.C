// Adds every branch of a weight file to the tree that it follows. `ran-hep attach` runs it on a copy of each input.
#include <TBranch.h>
#include <TFile.h>
#include <TLeaf.h>
#include <TObjString.h>
#include <TSystem.h>
#include <TTree.h>

#include <algorithm>
#include <iostream>
#include <string>
#include <vector>

// `stem` takes the place of "ran" in the branches' names.
Long64_t add_branches(TTree *weights, TTree *tree, const char *stem = "ran")
{
   if (weights && !tree && !weights->GetEntries())
      return 0; // the file's maker has deleted this tree for being empty
   if (!weights || !tree || weights->GetEntries() != tree->GetEntries())
      gSystem->Exit(1);

   // Lists of objects share the counter nran, which is the first branch. Its copy gives their lengths.
   TBranch *counter = weights->GetBranch("nran"), *copied = nullptr;
   const int most = counter ? std::max(1.0, weights->GetMaximum("nran")) : 1;
   const auto renamed = [&](TString text) {
      text.Replace(text.Index("ran"), 3, stem);
      return text.ReplaceAll("[nran]", TString::Format("[n%s]", stem));
   };
   Int_t count = 0;
   for (auto *from : TRangeDynCast<TBranch>(weights->GetListOfBranches())) {
      std::vector<double> buffer(most * from->GetLeaf(from->GetName())->GetLenStatic());
      void *address = from == counter ? static_cast<void *>(&count) : buffer.data();
      from->SetAddress(address);
      TBranch *to = tree->Branch(renamed(from->GetName()), address, renamed(from->GetTitle()));
      if (from == counter) // or it would not note its maximum, to which ROOT cuts the lists
         to->GetLeaf(to->GetName())->SetRange(true);
      for (Long64_t entry = 0; entry < tree->GetEntries(); ++entry) {
         if (counter && counter->GetEntry(entry) <= 0)
            gSystem->Exit(1);
         if (from->GetEntry(entry) < (counter && !count ? 0 : 1) || to->BackFill() < 0)
            gSystem->Exit(1);
      }
      if (from == counter) {
         copied = to;
      } else {
         from->ResetAddress();
         to->ResetAddress();
      }
   }
   if (counter) {
      counter->ResetAddress();
      copied->ResetAddress();
   }

   tree->GetDirectory()->cd();
   if (tree->Write("", TObject::kOverwrite) <= 0)
      gSystem->Exit(1);
   return tree->GetEntries();
}

void attach()
{
   gErrorIgnoreLevel = kError; // classes without a dictionary are kept as they are
   TFile source(gSystem->Getenv("RAN_FRIEND"));
   TFile copy(gSystem->Getenv("RAN_COPY"), "UPDATE");
   const std::string gen = gSystem->Getenv("RAN_TREE"), reco = gSystem->Getenv("RAN_RECO_TREE");
   const Long64_t entries = add_branches(source.Get<TTree>("RAN"), copy.Get<TTree>(gen.c_str()));
   if (auto *weights = source.Get<TTree>("RAN_reco"))
      add_branches(weights, copy.Get<TTree>(reco.c_str()), reco == gen ? "ranReco" : "ran");
   for (const char *name : {"ran_sources", "ran_combine"})
      if (auto *table = source.Get<TObjString>(name))
         copy.WriteTObject(table, name);
   copy.Close();
   if (copy.TestBit(TFile::kWriteError))
      gSystem->Exit(1);
   std::cout << "attached " << entries << std::endl;
}
